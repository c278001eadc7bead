"""MRI and CT reconstruction with error bars, by variance-reduced Langevin sampling."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_vrld.data.kspace.measured import KspaceSettings
    from lightning_vrld.data.masking import MaskSettings
    from lightning_vrld.data.scans import ScanDataModule
    from lightning_vrld.data.sinograms.settings import SinogramSettings
    from lightning_vrld.data.training import TrainingDataModule
    from lightning_vrld.errors import DivergenceError, InputError
    from lightning_vrld.posterior import PosteriorSamplingModule
    from lightning_vrld.priors.network import NetworkSpec
    from lightning_vrld.priors.store import load_prior
    from lightning_vrld.reconstruction.api import sample_posterior
    from lightning_vrld.reconstruction.settings import LikelihoodSettings, Runtime
    from lightning_vrld.training import ScoreModule

__all__ = [
    "DivergenceError",
    "InputError",
    "KspaceSettings",
    "LikelihoodSettings",
    "MaskSettings",
    "NetworkSpec",
    "PosteriorSamplingModule",
    "Runtime",
    "ScanDataModule",
    "ScoreModule",
    "SinogramSettings",
    "TrainingDataModule",
    "load_prior",
    "sample_posterior",
]

_HOMES = {
    "DivergenceError": "errors",
    "InputError": "errors",
    "KspaceSettings": "data.kspace.measured",
    "LikelihoodSettings": "reconstruction.settings",
    "MaskSettings": "data.masking",
    "NetworkSpec": "priors.network",
    "PosteriorSamplingModule": "posterior",
    "Runtime": "reconstruction.settings",
    "ScanDataModule": "data.scans",
    "ScoreModule": "training",
    "SinogramSettings": "data.sinograms.settings",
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
