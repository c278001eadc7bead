"""Save a prior as safetensors, and load one by name, from weights or from a `fit` checkpoint."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save
from torch import Tensor

from lightning_vrld.errors import InputError, require
from lightning_vrld.files import atomic, bundled
from lightning_vrld.priors.network import NetworkSpec, ScoreNetwork

FORMAT_VERSION = 1
KEY = "lightning_vrld"
"""Where the description lies, in a checkpoint and in safetensors metadata alike."""


def describe(spec: NetworkSpec) -> dict[str, Any]:
    """Return the plain, versioned description that is stored with the weights."""
    return {"format_version": FORMAT_VERSION, "network": asdict(spec)}


def save_prior(network: ScoreNetwork, path: Path) -> None:
    """Export a network's weights, in half precision, with its description."""
    weights = {key: value.half().cpu().contiguous() for key, value in network.state_dict().items()}
    with atomic(path) as partial:
        partial.write_bytes(save(weights, {KEY: json.dumps(describe(network.spec))}))


def find_prior(prior: str | Path) -> Path:
    """Resolve a bundled name, a file, or the newest prior in the output folder of a `fit` run."""
    shipped = {path.stem: path for path in sorted(bundled("checkpoints").glob("*.safetensors"))}
    path = Path(prior).expanduser()
    if path.is_file():
        return path
    if str(prior) in shipped:
        return shipped[str(prior)]
    written = [path / "prior.safetensors", path / "checkpoints" / "last.ckpt"]
    written = [file for file in written if file.is_file()]
    require(
        written,
        f"model.prior: {prior} is neither a file nor a bundled prior ({', '.join(shipped)}).",
    )
    return max(written, key=lambda file: file.stat().st_mtime_ns)


def digest(network: ScoreNetwork) -> str:
    """Identify a prior by its weights as exported, whichever file they came from."""
    summed = hashlib.sha256()
    for weight in network.state_dict().values():
        summed.update(weight.half().cpu().contiguous().numpy().tobytes())
    return summed.hexdigest()[:16]


def load_prior(prior: str | Path) -> ScoreNetwork:
    """Load a frozen denoiser for images on [-1, 1].

    Args:
        prior: `"brain"`, `"ct"`, exported weights, or a `fit` checkpoint, whose averaged weights
            are used. No code in the file is run.
    """
    path = find_prior(prior)
    try:
        description, weights = _read(path)
        require(
            description["format_version"] <= FORMAT_VERSION,
            f"{path} was written by a later release. Upgrade lightning_vrld.",
        )
        with torch.random.fork_rng(devices=[]):  # Building the network must not move the seed.
            network = ScoreNetwork(NetworkSpec(**description["network"]))
        network.load_state_dict(weights)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"model.prior: {path} is damaged, or was not written by `fit`. "
            "Give a last.ckpt, a prior.safetensors or a bundled name."
        ) from error
    return network.eval().requires_grad_(False)


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    with path.open("rb") as file:
        is_checkpoint = file.read(4) == b"PK\x03\x04"
    if is_checkpoint:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        # Lightning's weight averaging stores the averaged weights as the state.
        state = checkpoint["state_dict"]
        return checkpoint[KEY], {key.removeprefix("network."): state[key] for key in state}
    with safe_open(path, framework="pt") as stored:
        weights = {key: stored.get_tensor(key) for key in stored.keys()}  # noqa: SIM118
        return json.loads(stored.metadata()[KEY]), weights
