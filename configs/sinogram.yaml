# Reconstruct a measured sinogram: 2DeteCT, Data Exchange, NumPy, TIFF or MATLAB.
# A bare array needs its geometry, at least: --data.sinogram.arc 180
model:
  prior: xray
data:
  scan: sinogram
