# Simulate an 8x radial, 96-coil MRI scan of each image, and reconstruct it.
data:
  scan: mri
  image_size: 256
  coils: 96
  snr: 40
  mask:
    kind: radial
    acceleration: 8
