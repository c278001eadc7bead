import logging

import torch
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader

from lightning_vrld import ScoreModule
from lightning_vrld.priors.network import NetworkSpec


def test_the_learned_score_of_gaussian_data_is_the_closed_form():
    spec = NetworkSpec(widths=[16], patch_size=1, groups=1, sigma_min=0.1, sigma_max=1)
    module = ScoreModule(spec, learning_rate=5e-3)
    trainer = Trainer(
        accelerator="cpu",
        max_steps=300,
        limit_val_batches=0,
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(module, DataLoader(0.4 + 0.2 * torch.randn(4800, 1, 8, 8), 16))
    for sigma in (0.15, 0.3, 0.8):
        variance = 0.2**2 + sigma**2
        x = 0.4 + variance**0.5 * torch.randn(64, 1, 8, 8)
        score, exact = (module(x, sigma) - x) / sigma**2, (0.4 - x) / variance
        assert (score - exact).norm() < 0.1 * exact.norm()


def test_a_low_largest_sigma_gets_a_warning_with_a_value(caplog):
    with caplog.at_level(logging.WARNING):
        ScoreModule(NetworkSpec(sigma_max=1)).check_sigma_max(torch.eye(2).view(2, 1, 1, 2) * 50)
    assert "--model.network.sigma_max 71" in caplog.text
