"""Train a score network by denoising score matching over geometric noise levels."""

import logging
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from lightning_vrld.config import TrainingOptions, takes
from lightning_vrld.errors import DivergenceError, InputError, require
from lightning_vrld.priors import weights
from lightning_vrld.priors.kinds import load_prior
from lightning_vrld.priors.network import SIGMA_DATA, ScoreNetwork
from lightning_vrld.system.hardware import has_fast_bfloat16, require_precision
from lightning_vrld.system.ranks import gather
from lightning_vrld.system.seeding import generator
from lightning_vrld.train.muon import Muon
from lightning_vrld.train.replay import Replay

log = logging.getLogger(__name__)

VALIDATION_SIGMAS = (0.01, 0.05, 0.2, 1.0, 10.0)


def score_matching_loss(
    denoised: Tensor, clean: Tensor, sigma: Tensor, spread: float = SIGMA_DATA
) -> Tensor:
    """Return the loss (batch,) of images (batch, channels, H, W) at noise levels (batch,).

    The error of the score is the error of the denoiser over sigma^2. The weight makes the loss
    of an untrained network near 1 at every level, if that network takes images to have this spread.
    """
    return (1 / sigma.square() + 1 / spread**2) * (denoised - clean).square().mean((1, 2, 3))


def load_start(start: str) -> ScoreNetwork:
    """Load a prior that can be trained further."""
    donor = load_prior(start, "model.start")
    if not isinstance(donor, ScoreNetwork):
        raise InputError(
            f"model.start: {start} can be sampled with, but only its authors' code can train it. "
            "Start from the paper's prior, a bundled one, or what `fit` wrote."
        )
    return donor


@cache
def _compiled() -> Callable[[ScoreNetwork, Tensor, Tensor], Tensor]:
    """Compile for training batches alone. Validation slices each have a shape of their own."""
    return torch.compile(ScoreNetwork.forward, dynamic=False)


class ScoreModule(LightningModule):
    """An NCSN-style score network and its training.

    A training batch is clean images (batch, channels, H, W) on [-1, 1]. A validation batch is
    such images and their numbers (batch,) in the validation set.
    """

    @takes(TrainingOptions)
    def __init__(self, options: TrainingOptions) -> None:
        super().__init__()
        self.network = ScoreNetwork(options.network)
        if options.start:
            require(
                weights.take_over(self.network, load_start(options.start)),
                f"model.start: {options.start} has another architecture than model.network. "
                "Leave model.network out of your options, or set model.start to null.",
            )
        self.spread = math.inf if options.network.form == "paper" else SIGMA_DATA
        self.learning_rate = options.learning_rate
        self.average_decay = options.average_decay
        self.seed = options.seed
        self.jitter = options.jitter
        self.replay = Replay(options.draws)
        self.compiles = options.compile
        self.weight_decay = options.weight_decay
        self.sigmas = torch.logspace(
            math.log10(options.network.sigma_min),
            math.log10(options.network.sigma_max),
            options.levels,
        )
        self._steps: float = 1
        self._validation_losses: dict[int, Tensor] = {}

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise images (batch, channels, H, W)."""
        return self.network(x, sigma)

    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor:
        """Add noise at a random level to each image, and score the denoiser."""
        # The noise is a function of the step, so a resumed run repeats an unbroken one.
        part = batch_idx % self.trainer.accumulate_grad_batches
        keys = (self.seed, self.global_step, part, self.global_rank)
        random = generator(*keys, 1, device=self.device)
        batch = self.replay(batch, random)
        # Noise far above the image's range is easy to denoise, so it is drawn less often.
        odds = (1 / self.sigmas).clamp(0.05, 1)
        drawn = torch.multinomial(odds, len(batch), True, generator=generator(*keys, 0))
        sigma = self.sigmas[drawn].to(self.device, non_blocking=True)
        noise = torch.randn(batch.shape, generator=random, device=self.device)
        if self.network.relative_phase:
            # A real image gets real noise, so an imaginary part of zero tells that it is real.
            noise[:, 1] *= batch[:, 1].flatten(1).any(1).view(-1, 1, 1)
        errors = self.jitter * torch.randn(len(batch), generator=random, device=self.device)
        denoise = _compiled() if self.compiles else ScoreNetwork.__call__
        noisy = batch + sigma.view(-1, 1, 1, 1) * noise
        denoised = denoise(self.network, noisy, sigma * errors.exp())
        loss = score_matching_loss(denoised, batch, sigma, self.spread).mean()
        if self.global_step % 50 == 0 and not loss.isfinite():
            raise DivergenceError("The training loss is not finite. Lower model.learning_rate.")
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> dict[str, Tensor]:
        """Denoise whole slices at fixed levels, with noise that depends on the slice alone."""
        sigma = torch.tensor(self.validation_sigmas(), device=self.device)
        for clean, number in zip(batch[0], batch[1].tolist(), strict=True):
            noise = torch.randn(clean.shape, generator=generator(self.seed, number))
            noisy = clean + sigma.view(-1, 1, 1, 1) * noise.to(clean)
            denoised = self(noisy, sigma)
            losses = score_matching_loss(denoised, clean, sigma, self.spread)
            self._validation_losses[number] = losses.cpu()
        return {"clean": clean, "noisy": noisy, "denoised": denoised}

    def on_validation_epoch_end(self) -> None:
        """Log the mean over slices, each counted once however the ranks shared them."""
        by_slice = {k: v for part in gather(self._validation_losses) for k, v in part.items()}
        self._validation_losses = {}
        losses = torch.stack([by_slice[number] for number in sorted(by_slice)])
        for sigma, loss in zip(self.validation_sigmas(), losses.T, strict=True):
            error = loss / (1 / self.spread**2 + 1 / sigma**2)
            self.log(f"val_loss/sigma_{sigma:g}", loss.mean())
            self.log(f"val_psnr/sigma_{sigma:g}", (10 * torch.log10(4 / error)).mean())
        self.log("val/loss", losses.mean(), prog_bar=True)

    def validation_sigmas(self) -> list[float]:
        """Return the usual validation levels, brought inside the network's range."""
        spec = self.network.spec
        return sorted({min(max(s, spec.sigma_min), spec.sigma_max) for s in VALIDATION_SIGMAS})

    def check_sigma_max(self, images: Tensor) -> None:
        """Warn if chains could not cross between these training images (n, channels, H, W).

        Song and Ermon 2020 advise a largest noise level near the largest distance between images.
        """
        distance = float(torch.pdist(images.flatten(1)).max()) if len(images) > 1 else 0.0
        if self.network.spec.sigma_max < distance / 4:
            log.warning(
                "The largest noise level, %g, is far below the distance between training images. "
                "Set --model.network.sigma_max %d.",
                self.network.spec.sigma_max,
                math.ceil(distance),
            )

    def configure_optimizers(self) -> OptimizerLRScheduler:
        """Use Muon on the inner convolutions, with a linear rise and fall of the rate."""
        kernels: list[torch.nn.Parameter] = []
        others: list[torch.nn.Parameter] = []
        for name, parameter in self.network.unet.named_parameters():
            inner = parameter.ndim == 4 and not name.startswith(("conv_in", "conv_out"))
            (kernels if inner else others).append(parameter)
        dtype = torch.bfloat16 if has_fast_bfloat16(self.device) else torch.float32
        optimizer = Muon(kernels, others, self.learning_rate, dtype, self.weight_decay)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._rate(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _rate(self, step: int) -> float:
        return min(1, (step + 1) / (0.02 * self._steps)) * max(0, 1 - step / self._steps)

    def setup(self, stage: str) -> None:
        """Check the trainer's precision."""
        require_precision(self.trainer.precision, training=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Store the architecture, so that `predict` needs the checkpoint alone."""
        checkpoint[weights.KEY] = weights.describe(self.network.spec)

    def on_train_start(self) -> None:
        """Let this run's learning rate and length win over those in a checkpoint."""
        # Asked any earlier, Lightning would start the workers before it had restored the step.
        self._steps = self.trainer.estimated_stepping_batches
        fix = "Set trainer.max_steps: the learning rate is planned by it."
        require(0 < self._steps < math.inf, fix)
        for config in self.trainer.lr_scheduler_configs:
            schedule = config.scheduler
            assert isinstance(schedule, torch.optim.lr_scheduler.LambdaLR)
            schedule.base_lrs = [self.learning_rate] * len(schedule.base_lrs)
            for group in schedule.optimizer.param_groups:
                group["lr"] = self.learning_rate * self._rate(self.global_step)
