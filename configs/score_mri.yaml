# Train a complex prior from magnitude images with made-up phase: the first stage of `mri`.
# Its data: --data.path '[brain,brain_volumes,body_mri]' --data.shares '[0.5,0.22,0.28]'
output: runs/score_mri
model:
  start: brain
  learning_rate: 1.5e-3
  network:
    temperature: 1
    channels: 2
    relative_phase: true
    any_orientation: true
data:
  made_up_phase: true
  vary: 0.75
  objects: 0.03
  steps_per_epoch: 2000
  cached_slices: 4000
trainer:
  max_steps: 20000
