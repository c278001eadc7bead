# Simulate a 180-view parallel-beam CT scan of each image, and reconstruct it.
data:
  scan: ct
  image_size: 256
  views: 180
  snr: 40
