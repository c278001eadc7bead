# Reconstruct a measured sinogram: NeXus, Data Exchange, projections, 2DeteCT or a bare array.
# A bare array needs its geometry, at least: --data.sinogram.arc 180
model:
  prior: xray
data:
  scan: sinogram
