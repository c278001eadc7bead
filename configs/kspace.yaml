# Reconstruct measured k-space: fastMRI .h5, BART .cfl or complex NumPy.
# To undersample full data, add for example: --data.mask.kind equispaced --data.mask.acceleration 4
model:
  prior: brain
data:
  scan: kspace
  mask:
    kind: none
    acceleration: 4
