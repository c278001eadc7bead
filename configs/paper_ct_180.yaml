# The paper's 180-view CT setting: SL-VRLD on 30 views a step, for 5000 steps.
# The paper does not give its operator's scale. These step sizes are taken for a norm of 1.
model:
  prior: ct
  chains: 5
  pairs: false
  method: paper
  options:
    step_size: 1.7e-5
  likelihood:
    estimator: sl_vrld
    beta: 0.988
    batch_size: 30
    order: random
    variance: 5.0e-5
data:
  scan: ct
  image_size: 256
  views: 180
  snr: 40
# The other estimators, for `compare`.
method_settings:
  sgld:
    options: {step_size: 5.16e-6}
  ml_vrld:
    options: {step_size: 2.56e-5}
    likelihood: {beta: 0.41}
