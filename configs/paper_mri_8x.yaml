# The paper's 8x radial MRI setting: SL-VRLD on 32 of 96 coils, for 5000 steps.
model:
  prior: brain
  chains: 5
  pairs: false
  method: paper
  options:
    step_size: 1.83e-5
  likelihood:
    estimator: sl_vrld
    beta: 0.155
    batch_size: 32
    order: random
    coil_energy: null
    variance: 5.0e-5
data:
  scan: mri
  image_size: 256
  coils: 96
  snr: 49.0  # On the measured points. It is the paper's 40 dB over all of k-space.
  mask:
    kind: radial
    acceleration: 8
# The other estimators, for `compare`.
method_settings:
  sgld:
    options: {step_size: 5.0e-6}
  ml_vrld:
    options: {step_size: 7.787e-6}
    likelihood: {beta: 0.318}
