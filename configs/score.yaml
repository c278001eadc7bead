# Train a small prior on a CPU. The bundled priors have this architecture.
output: runs/score
model:
  network:
    widths: [32, 32, 64]
    patch_size: 2
    temperature: 1.05  # A network this small is a little too smooth on brains.
data:
  image_size: 256
  crop_size: 80
  batch_size: 5
  steps_per_epoch: 500
  cached_slices: 3000
trainer:
  max_steps: 1000
