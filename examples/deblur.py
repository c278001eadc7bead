"""Sample the posterior of a blurred image, with deepinv's physics and the bundled brain prior."""

import deepinv
import numpy as np
import torch
from matplotlib.cbook import get_sample_data

import lightning_vrld

with get_sample_data("s1045.ima.gz") as file:
    head = np.frombuffer(file.read(), ">u2").reshape(1, 1, 256, 256)[..., 64:128, 96:160]
truth = torch.from_numpy(2 * head / head.max() - 1).float()  # The priors take images on [-1, 1].

physics = deepinv.physics.BlurFFT((1, 64, 64), torch.ones(1, 1, 5, 5) / 25)
y = physics.A(truth) + 0.01 * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))
denoiser = lightning_vrld.load_prior("brain")
samples = lightning_vrld.sample_posterior(physics, y, denoiser, noise_std=0.01, chains=4, seed=0)
print(f"error {(samples.mean(0) - truth).std():.3f}, spread {samples.std(0).mean():.3f}")
