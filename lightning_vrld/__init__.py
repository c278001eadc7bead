"""MRI and CT reconstruction with error bars, by variance-reduced Langevin sampling."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_vrld.data.scans import ScanDataModule
    from lightning_vrld.data.training import TrainingDataModule
    from lightning_vrld.errors import DivergenceError, InputError
    from lightning_vrld.posterior import PosteriorSamplingModule
    from lightning_vrld.priors.store import load_prior
    from lightning_vrld.reconstruction.api import sample_posterior
    from lightning_vrld.training import ScoreModule

__all__ = [
    "DivergenceError",
    "InputError",
    "PosteriorSamplingModule",
    "ScanDataModule",
    "ScoreModule",
    "TrainingDataModule",
    "load_prior",
    "sample_posterior",
]

_HOMES = {
    "DivergenceError": "errors",
    "InputError": "errors",
    "PosteriorSamplingModule": "posterior",
    "ScanDataModule": "data.scans",
    "ScoreModule": "training",
    "TrainingDataModule": "data.training",
    "load_prior": "priors.store",
    "sample_posterior": "reconstruction.api",
}


def __getattr__(name: str) -> Any:
    # Importing on first use lets the command line answer without loading torch.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
