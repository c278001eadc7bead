# Train the paper's network, of 94 M parameters, on GPUs.
# --data.path is a fastMRI brain folder that holds multicoil_train and multicoil_val.
output: runs/score_fastmri
model:
  network:
    form: paper
    widths: [128, 128, 256, 256, 512, 512]
    attention_levels: [3, 4]
    patch_size: 1
    groups: 32
  learning_rate: 3.0e-4
  average_decay: 0.9999
data:
  image_size: 256
  crop_size: null
  batch_size: 8
  steps_per_epoch: 5000
  augment: false
  workers: 4
trainer:
  max_steps: 300000
