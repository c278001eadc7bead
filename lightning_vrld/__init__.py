"""MRI and CT reconstruction with error bars, by variance-reduced Langevin sampling."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_vrld.api import reconstruct
    from lightning_vrld.config import (
        KspaceSettings,
        LikelihoodSettings,
        MaskSettings,
        NetworkSpec,
        Runtime,
        SinogramSettings,
    )
    from lightning_vrld.errors import DivergenceError, InputError
    from lightning_vrld.measurements import KSpace, Sinogram, read
    from lightning_vrld.methods.any_physics import sample_posterior
    from lightning_vrld.predict.module import PosteriorSamplingModule, ScanDataModule
    from lightning_vrld.priors.kinds import load_prior
    from lightning_vrld.result import Result
    from lightning_vrld.train.data import TrainingDataModule
    from lightning_vrld.train.module import ScoreModule

_HOMES = {
    "DivergenceError": "errors",
    "InputError": "errors",
    "KSpace": "measurements",
    "KspaceSettings": "config",
    "LikelihoodSettings": "config",
    "MaskSettings": "config",
    "NetworkSpec": "config",
    "PosteriorSamplingModule": "predict.module",
    "Result": "result",
    "Runtime": "config",
    "ScanDataModule": "predict.module",
    "ScoreModule": "train.module",
    "Sinogram": "measurements",
    "SinogramSettings": "config",
    "TrainingDataModule": "train.data",
    "load_prior": "priors.kinds",
    "read": "measurements",
    "reconstruct": "api",
    "sample_posterior": "methods.any_physics",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    # Importing on first use lets the command line answer without loading torch.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
