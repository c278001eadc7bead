import logging

import pytest
import torch
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader

from lightning_vrld import InputError, ScoreModule, load_prior
from lightning_vrld.config import NetworkSpec
from lightning_vrld.train.muon import Muon
from lightning_vrld.train.replay import Replay


def train(module, images, batch):
    trainer = Trainer(
        accelerator="cpu",
        max_steps=len(images) // batch,
        limit_val_batches=0,
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(module, DataLoader(images, batch))


@pytest.mark.parametrize("form", ["edm", "plain", "paper"])
def test_the_learned_score_of_gaussian_data_is_the_closed_form(form):
    spec = NetworkSpec(widths=[16], patch_size=1, groups=1, sigma_min=0.1, sigma_max=1, form=form)
    module = ScoreModule(spec, learning_rate=5e-3)
    train(module, 0.4 + 0.2 * torch.randn(4800, 1, 8, 8), 16)
    for sigma in (0.15, 0.3, 0.8):
        variance = 0.2**2 + sigma**2
        x = 0.4 + variance**0.5 * torch.randn(64, 1, 8, 8)
        score, exact = (module(x, sigma) - x) / sigma**2, (0.4 - x) / variance
        assert (score - exact).norm() < 0.1 * exact.norm()


@pytest.mark.parametrize("jitter", [0, 0.2])
def test_the_level_that_the_network_is_told_is_off_by_the_jitter(jitter):
    module, calls = ScoreModule(NetworkSpec(widths=[8], groups=1), jitter=jitter), []
    module.network.register_forward_pre_hook(lambda _, given: calls.append(given))
    train(module, torch.zeros(256, 1, 64, 64), 256)
    ((noise, told),) = calls
    errors = (told / noise.flatten(1).std(1)).log()
    assert float(errors.mean()) == pytest.approx(0, abs=0.03)
    assert float(errors.std()) == pytest.approx(jitter, abs=0.025)


def test_each_draw_of_a_crop_has_its_own_level_and_noise():
    module, calls = ScoreModule(NetworkSpec(widths=[8], sigma_max=0.1), draws=3), []
    module.network.register_forward_pre_hook(lambda _, given: calls.append(given))
    train(module, torch.tensor([0.0, 1.0]).view(2, 1, 1, 1).expand(2, 1, 32, 32), 2)
    ((noisy, told),) = calls
    assert len(noisy) == 6
    assert set(noisy.mean((1, 2, 3)).round().tolist()) == {0, 1}
    assert len(told.unique()) == 6
    assert torch.corrcoef(noisy.flatten(1)).triu(1).abs().max() < 0.15


def test_a_replay_adds_recent_crops_and_uses_each_as_often():
    replay, random = Replay(draws=4, kept=10), torch.manual_seed(0)
    batches = torch.arange(3000.0).view(-1, 3, 1, 1, 1)
    steps = torch.stack([replay(batch, random) for batch in batches])
    assert torch.equal(steps[:, :3], batches)
    ages = torch.arange(len(steps))[:, None] - steps[:, 3:].flatten(1) // 3
    assert ages.unique().tolist() == list(range(10))
    assert float(ages.mean()) == pytest.approx(4.5, abs=0.15)


def test_muon_moves_kernels_as_torchs_moves_their_matrices():
    shapes = [(8, 4, 3, 3), (8, 4, 3, 3), (24, 4, 1, 1)]
    kernels = [torch.nn.Parameter(torch.randn(shape)) for shape in shapes]
    matrices = [torch.nn.Parameter(kernel.detach().flatten(1).clone()) for kernel in kernels]
    starts = [matrix.detach().clone() for matrix in matrices]
    ours = Muon(kernels, [], 0.1, decay=0.2)
    theirs = torch.optim.Muon(matrices, 0.1, 0.2, ns_steps=4, adjust_lr_fn="match_rms_adamw")
    for _ in range(3):
        for scale, (kernel, matrix) in enumerate(zip(kernels, matrices, strict=True)):
            kernel.grad = 100**scale * torch.randn_like(kernel)
            matrix.grad = kernel.grad.flatten(1).clone()
        ours.step()
        theirs.step()
    for kernel, matrix, start in zip(kernels, matrices, starts, strict=True):
        assert (kernel.flatten(1) - matrix).norm() < 0.03 * (matrix - start).norm()


def test_a_low_largest_sigma_gets_a_warning_with_a_value(caplog):
    with caplog.at_level(logging.WARNING):
        ScoreModule(NetworkSpec(sigma_max=1)).check_sigma_max(torch.eye(2).view(2, 1, 1, 2) * 50)
    assert "--model.network.sigma_max 71" in caplog.text


@pytest.mark.parametrize("channels", [1, 2])
def test_a_network_starts_as_the_prior_that_it_is_given(channels):
    spec = NetworkSpec(channels=channels, relative_phase=channels == 2)
    x = torch.randn(1, channels, 16, 16)
    ours = ScoreModule(spec, start="brain")(x, 0.3)
    torch.testing.assert_close(ours[:, :1], load_prior("brain")(x[:, :1], 0.3))
    torch.testing.assert_close(ours[:, 1:], x[:, 1:] * 0.25 / (0.25 + 0.3**2))


@pytest.mark.parametrize(
    ("spec", "start"),
    [({"widths": [32, 64, 64]}, "ct"), ({"groups": 4}, "ct"), ({}, "mri"), ({}, "nothing")],
)
def test_a_prior_that_does_not_fit_is_no_start(spec, start):
    with pytest.raises(InputError, match=rf"model\.start: {start}"):
        ScoreModule(NetworkSpec(**spec), start=start)
