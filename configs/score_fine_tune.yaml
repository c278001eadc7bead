# Adapt a prior to your own images. --model.start names it: a bundled one, or the paper's file.
output: runs/score_fine_tune
model:
  start: brain
  learning_rate: 3.0e-4
  jitter: 0.05
data:
  crop_size: 96
  batch_size: 4
  steps_per_epoch: 500
  cached_slices: 3000
trainer:
  max_steps: 2000
