"""Build a command's trainer: choose its devices, and bring its ranks together before it reads."""

import atexit
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentParser, Namespace
from lightning.pytorch import Callback, Trainer, seed_everything
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_vrld.errors import InputError
from lightning_vrld.system.files import EVENTS_SUFFIX
from lightning_vrld.system.process import HELPER, LAUNCHERS


@contextmanager
def _naming_the_trainer() -> Iterator[None]:
    try:
        yield
    except (MisconfigurationException, ValueError) as error:
        raise InputError(f"trainer: {error}") from error


def add_trainer_arguments(parser: ArgumentParser, **defaults: Any) -> None:
    """Offer Lightning's options, with those switched off that the commands see to themselves."""
    parser.add_class_arguments(
        Trainer, "trainer", fail_untyped=False, instantiate=False, sub_configs=True
    )
    off = ("use_distributed_sampler", "enable_model_summary", "enable_checkpointing")
    defaults |= dict.fromkeys(off, False)
    parser.set_defaults({f"trainer.{name}": value for name, value in defaults.items()})


def seeded(seed: bool | int) -> bool | int:
    """Seed the global generators, and return the seed. True draws one, and False sets none."""
    return seed if seed is False else seed_everything(None if seed is True else seed, workers=True)


@_naming_the_trainer()
def trainer(
    given: Namespace, output: Path, callbacks: Sequence[Callback], **kwargs: Any
) -> Trainer:
    """Build the trainer, logging to `tensorboard/` unless another logger is set."""
    users = given.callbacks or []
    kwargs |= layout(given)
    kwargs["callbacks"] = [*(users if isinstance(users, list) else [users]), *callbacks]
    if "logger" not in kwargs and given.logger in (None, True):
        options: dict[str, Any] = {"default_hp_metric": False, "filename_suffix": EVENTS_SUFFIX}
        kwargs["logger"] = TensorBoardLogger(output / "tensorboard", "", "", **options)
    return Trainer(**{**given, **kwargs, "default_root_dir": output})


def layout(given: Namespace) -> dict[str, Any]:
    """Return the trainer's accelerator, devices, nodes and strategy, with `auto` settled."""
    accelerator, devices, nodes = given.accelerator, given.devices, given.num_nodes
    if accelerator == "auto":  # Lightning would take a Mac's MPS, which has no sparse matrices.
        accelerator = "cuda" if torch.cuda.is_available() else "cpu"
    if torch.distributed.is_available() and torch.distributed.is_torchelastic_launched():
        local, world = (int(os.environ[name]) for name in ("LOCAL_WORLD_SIZE", "WORLD_SIZE"))
        devices = local if devices == "auto" else devices
        nodes = world // local if nodes == 1 else nodes
    chosen = {"accelerator": accelerator, "devices": devices, "num_nodes": nodes}
    on_gpus = accelerator in ("gpu", "cuda")
    several = len(devices) > 1 if isinstance(devices, list) else devices not in (1, "1")
    if devices in ("auto", -1, "-1"):
        several = on_gpus and torch.cuda.device_count() > 1
    if given.strategy == "ddp" or (given.strategy == "auto" and (several or nodes > 1)):
        has_nccl = on_gpus and torch.distributed.is_nccl_available()  # Windows has none.
        chosen["strategy"] = DDPStrategy(
            process_group_backend="nccl" if has_nccl else "gloo",
            # Ranks may wait hours for each other's last slice. A dead rank is noticed all the same.
            timeout=timedelta(days=7),
        )
    return chosen


@_naming_the_trainer()
def join(given: Namespace, launch: bool = True) -> bool:
    """Start the other ranks, or meet those that a launcher has started. Say whether any were met.

    Lightning would do so only in `fit` or `predict`, when every rank had read all of the data. With
    one rank, or with a strategy or plugins of the user's own, it is left to that.
    """
    chosen = layout(given)
    if "strategy" not in chosen or given.plugins or not isinstance(given.accelerator, str):
        return False
    strategy = Trainer(**chosen, barebones=True).strategy
    assert isinstance(strategy, DDPStrategy)
    assert strategy.launcher is not None
    assert strategy.cluster_environment is not None
    if not (launch or strategy.cluster_environment.creates_processes_externally):
        return False
    was_helper, os.environ[HELPER] = HELPER in os.environ, "1"
    try:
        strategy.launcher.launch(lambda: None)
    finally:
        if not was_helper:
            del os.environ[HELPER]
    strategy.setup_environment()
    atexit.register(_leave)
    return True


def _leave() -> None:
    """End gloo's threads. One that is still tidying up when Python exits aborts the process."""
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


def alone_on(device: torch.device) -> dict[str, Any]:
    """Return the trainer's options for one process on this device."""
    devices = 1 if device.type == "cpu" else [device.index]
    return {"accelerator": device.type, "devices": devices, "num_nodes": 1, "strategy": "auto"}


def unlaunched() -> dict[str, str]:
    """Return the environment for a child that is to run by itself."""
    return {name: value for name, value in os.environ.items() if not name.startswith(LAUNCHERS)}
