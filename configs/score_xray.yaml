# Train a CT prior that also knows made-up foams, grains and discs with holes.
output: runs/score_xray
model:
  start: ct
  learning_rate: 1.5e-3
data:
  objects: 0.25
  steps_per_epoch: 2000
  cached_slices: 4000
trainer:
  max_steps: 20000
