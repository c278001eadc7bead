# Go on from `score_mri.yaml` to the bundled `mri` prior, with plainer slices and more real ones.
# Its data: --data.path '[brain,brain_volumes,body_mri]' --data.shares '[0.55,0.22,0.23]'
output: runs/score_mri_refine
seed_everything: 1
model:
  start: runs/score_mri/prior.safetensors
  learning_rate: 1.2e-3
  jitter: 0.06
  network:
    channels: 2
    relative_phase: true
    any_orientation: true
data:
  made_up_phase: true
  real_share: 0.33
  vary: 0.7
  objects: 0.02
  steps_per_epoch: 2000
  cached_slices: 4000
trainer:
  max_steps: 18000
