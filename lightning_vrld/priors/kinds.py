"""The table of the kinds of prior, and how a name or a path finds its own."""

from collections.abc import Callable
from pathlib import Path

import torch

from lightning_vrld.errors import InputError, require
from lightning_vrld.priors.hub import download, is_hub_id
from lightning_vrld.priors.inversebench import load_inversebench
from lightning_vrld.priors.paper import load_paper_prior
from lightning_vrld.priors.pipeline import load_pipeline
from lightning_vrld.priors.protocol import Prior
from lightning_vrld.priors.weights import load_network
from lightning_vrld.system.files import bundled

KINDS: list[Callable[[Path], Prior | None]] = [
    load_network,
    load_pipeline,
    load_paper_prior,
    load_inversebench,
]
"""Each loads a file or folder of its own kind, and answers `None` to any other."""


def load_prior(prior: str | Path, option: str = "model.prior") -> Prior:
    """Load a frozen denoiser. Its `span` is the range of its images: for most, (-1, 1).

    Args:
        prior: A bundled name; what `fit` wrote; the paper's `fastmri_brain.pth`; an MRI prior of
            InverseBench; a diffusers pipeline's folder; or OWNER/NAME on the Hugging Face Hub. No
            code in a file is run.
        option: What errors call it.
    """
    shipped = {path.stem: path for path in sorted(bundled("checkpoints").glob("*.safetensors"))}
    path = Path(prior).expanduser()
    # A folder of data may well be called `brain`.
    path = path if path.is_file() else shipped.get(str(prior), path)
    names = ", ".join(shipped)
    is_remote = isinstance(prior, str) and not path.exists() and is_hub_id(prior)
    require(
        is_remote or path.exists(),
        f"{option}: {prior} is neither a file nor a bundled prior ({names}).",
    )
    fix = (
        "Give a last.ckpt, a prior.safetensors, the paper's fastmri_brain.pth, an InverseBench MRI "
        f"prior, a diffusers pipeline's folder or a bundled name ({names})."
    )
    try:
        path = download(str(prior)) if is_remote else path
        with torch.random.fork_rng(devices=[]):  # Building a network must not move the seed.
            loaded = next((found for load in KINDS if (found := load(path)) is not None), None)
    except InputError as error:
        raise InputError(f"{option}: {error}") from error
    except Exception as error:  # It began like one of them, and went on otherwise.
        raise InputError(f"{option}: {path} cannot be loaded ({error!r:.200}). {fix}") from error
    if loaded is None:
        raise InputError(f"{option}: {path} is damaged, or was not written by `fit`. {fix}")
    if isinstance(loaded, torch.nn.Module):
        loaded.eval().requires_grad_(False)
    return loaded
