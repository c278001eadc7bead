"""The table of the kinds of prior, and how a name or a path finds its own."""

from collections.abc import Callable
from pathlib import Path

from lightning_vrld.errors import InputError, require
from lightning_vrld.files import bundled
from lightning_vrld.priors.protocol import Prior
from lightning_vrld.priors.weights import load_network

KINDS: list[Callable[[Path], Prior | None]] = [load_network]
"""Each loads a file or folder of its own kind, and answers `None` to any other."""


def load_prior(prior: str | Path, option: str = "model.prior") -> Prior:
    """Load a frozen denoiser for images on [-1, 1].

    Args:
        prior: A bundled name, exported weights, or a `fit` checkpoint, whose averaged weights
            are used. No code in the file is run.
        option: What errors call it.
    """
    shipped = {path.stem: path for path in sorted(bundled("checkpoints").glob("*.safetensors"))}
    path = Path(prior).expanduser()
    path = path if path.is_file() else shipped.get(str(prior), path)
    names = ", ".join(shipped)
    require(path.exists(), f"{option}: {prior} is neither a file nor a bundled prior ({names}).")
    for load in KINDS:
        if (loaded := load(path)) is not None:
            return loaded
    raise InputError(
        f"{option}: {path} is damaged, or was not written by `fit`. "
        f"Give a last.ckpt, a prior.safetensors or a bundled name ({names})."
    )
