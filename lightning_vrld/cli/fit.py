"""`fit`: train a prior."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import torch
from lightning.pytorch import Callback, Trainer

from lightning_vrld.cli.command import Command
from lightning_vrld.cli.folder import changed_inputs, record_inputs, require_unchanged
from lightning_vrld.config.keywords import flatten
from lightning_vrld.errors import require
from lightning_vrld.priors.kinds import load_prior
from lightning_vrld.priors.weights import load_network, save_prior
from lightning_vrld.system.hardware import has_fast_bfloat16
from lightning_vrld.system.stopping import StopRequest
from lightning_vrld.train.callbacks import (
    AverageWeights,
    LastCheckpoint,
    LogDenoisedSlices,
    TrainingProgress,
)
from lightning_vrld.train.data import TrainingDataModule
from lightning_vrld.train.module import ScoreModule, load_start

log = logging.getLogger(__name__)

FIXED = (
    *("form", "widths", "layers_per_level", "attention_levels", "patch_size", "groups"),
    *("sigma_min", "sigma_max", "peak_quantile"),
)
"""What the prior to start from decides, whatever a preset says."""
WEIGHTS = ("checkpoints/last.ckpt", "prior.safetensors")


class Fit(Command):
    """Train a prior on images."""

    name = "fit"
    products = ("checkpoints", "prior.safetensors", "tensorboard")
    free = (
        *("model.learning_rate", "model.network.temperature", "model.network.any_orientation"),
        *("model.compile", "data.workers", "data.cached_slices", "data.*_size"),
    )
    trainer_defaults: ClassVar = {"num_sanity_val_steps": 0}
    model: ScoreModule
    datamodule: TrainingDataModule

    def classes(self) -> tuple[type, type]:
        """Return the module and its data."""
        return ScoreModule, TrainingDataModule

    def files(self) -> list[Path]:
        """List the weights, and the file that Lightning's logger adds."""
        return [self.output / name for name in (*WEIGHTS, "tensorboard/hparams.yaml")]

    def inputs(self) -> Iterator[Path]:
        """Yield the images, and the prior to start from, which a run's folder may stand for."""
        yield from self.datamodule.inputs
        if self.config.model.start:
            start = Path(self.config.model.start).expanduser()
            yield from (start, *(start / name for name in WEIGHTS))

    @cached_property
    def _donor(self) -> dict[str, Any]:
        start = self.config.model.start
        return asdict(load_start(start).spec) if start else {}

    def inherited_settings(self) -> dict[str, Any]:
        """Take what no option sets from the prior to start from."""
        return {"model": {"network": self._donor}} if self._donor else {}

    def implied_settings(self) -> dict[str, Any]:
        """Build the network that the start fits into, and keep the form of a run under way."""
        network = {name: value for name, value in self._donor.items() if name in FIXED}
        if stored := self.stored_settings():
            network["form"] = flatten(stored).get("model.network.form", "edm")
        return {"model": {"network": network}} if network else {}

    def instantiate_trainer(self, callbacks: Sequence[Callback] = (), **kwargs: Any) -> Trainer:
        """Add the callbacks, and use mixed precision where the hardware gains from it."""
        given = self.config.trainer
        if given.precision is None:
            on_gpu = given.accelerator != "cpu" and torch.cuda.is_available()
            fast = has_fast_bfloat16(torch.device("cuda" if on_gpu else "cpu"))
            kwargs["precision"] = "bf16-mixed" if fast else "32-true"
        if given.max_epochs is None and given.max_steps == -1:
            kwargs["max_steps"] = 2000
        stop = StopRequest()
        callbacks = [
            stop,
            AverageWeights(self.model.average_decay),
            LogDenoisedSlices(),
            LastCheckpoint(self.output / "checkpoints" / "last.ckpt", stop),
        ]
        if given.enable_progress_bar is not False:
            callbacks.append(TrainingProgress(refresh_rate=10))
        return super().instantiate_trainer(callbacks, **kwargs)

    def check_settings(self) -> None:
        """See that the network claims no more than it is taught."""
        require(
            self.config.data.augment or not self.model.network.spec.any_orientation,
            "model.network.any_orientation needs data.augment, which teaches each orientation. "
            "Set both, or neither.",
        )

    def check_earlier_run(self) -> None:
        """Refuse to go on training on other images, and record these."""
        now = {"data.path": self.datamodule.checksums()}
        if (self.output / WEIGHTS[0]).exists():
            require_unchanged(self.output, changed_inputs(self.output, now) or [])
        record_inputs(self.output, now)

    def execute(self) -> None:
        """Train, continuing from the folder's checkpoint if it has one, and export the prior."""
        checkpoint = self.output / "checkpoints" / "last.ckpt"
        with self.claim_output():
            resume = checkpoint.exists() and not self.config.overwrite
            if resume:
                load_prior(checkpoint)  # Names a damaged file.
                log.info("Continuing from %s.", checkpoint)
            if self.trainer.is_global_zero:
                self.model.check_sigma_max(self.datamodule.examples())
            self.trainer.fit(
                self.model,
                datamodule=self.datamodule,
                ckpt_path=checkpoint if resume else None,
                weights_only=True,
            )
            if self.trainer.is_global_zero and checkpoint.exists():
                exported = self.output / "prior.safetensors"
                network = load_network(checkpoint)
                assert network is not None
                network.spec = self.model.network.spec  # Its free settings may have changed.
                save_prior(network, exported)
                log.info("Wrote the prior. Use it with: predict --model.prior %s", exported)
