# Reconstruct a measured sinogram: NeXus, Data Exchange, projections, 2DeteCT or a bare array.
# A bare array needs its geometry, at least: --data.sinogram.arc 180
# Each slice checks its own error bar on views that it leaves out. --model.holdout false skips that.
data:
  scan: sinogram
