# Reconstruct measured k-space: ISMRMRD, Siemens, fastMRI, MATLAB, HDF5, BART or NumPy.
# For a radial or spiral scan that holds no trajectory, add: --data.kspace.trajectory FILE
# To undersample full data, add for example: --data.mask.kind equispaced --data.mask.acceleration 4
# Each slice checks its own error bar on lines that it leaves out. --model.holdout false skips that.
data:
  scan: kspace
  mask:
    kind: none
    acceleration: 4
