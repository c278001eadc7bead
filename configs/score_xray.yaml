# Train the bundled `xray` prior: CT of people, and made-up foams, grains and discs with holes.
# Its data: --data.path '[ct,body_ct]' --data.shares '[0.5,0.5]'
output: runs/score_xray
model:
  start: ct
  learning_rate: 1.5e-3
  jitter: 0.04
  network:
    temperature: 0.955  # The least at which both validation sets are covered at 90%.
    any_orientation: true
data:
  objects: 0.25
  steps_per_epoch: 2000
  cached_slices: 4000
trainer:
  max_steps: 20000
