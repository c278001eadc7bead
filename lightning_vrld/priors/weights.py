"""What `fit` writes: exported weights, and checkpoints."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save
from torch import Tensor

from lightning_vrld.errors import InputError, require_known
from lightning_vrld.files import atomic
from lightning_vrld.priors.network import NetworkSpec, ScoreNetwork

FORMAT_VERSION = 2
"""Version 1 lacks `relative_phase` and `any_orientation`, and reads as if they were false."""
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


def load_network(path: Path) -> ScoreNetwork | None:
    """Load weights, a checkpoint's averaged weights, or the newer of the two in a run's folder."""
    written = [path, path / "prior.safetensors", path / "checkpoints" / "last.ckpt"]
    if not (files := [file for file in written if file.is_file()]):
        return None
    path = max(files, key=lambda file: file.stat().st_mtime_ns)
    try:
        description, weights = _read(path)
        require_known(path, description["format_version"], FORMAT_VERSION)
        with torch.random.fork_rng(devices=[]):  # Building the network must not move the seed.
            network = ScoreNetwork(NetworkSpec(**description["network"]))
        network.load_state_dict(weights)
    except InputError:
        raise
    except Exception:  # Damaged, or of another kind.
        return None
    return network.eval().requires_grad_(False)


def take_over(network: ScoreNetwork, donor: ScoreNetwork) -> bool:
    """Copy a donor's weights if they fit. A real donor fills the real part of a complex network."""
    own, given = network.state_dict(), donor.state_dict()
    ends = ("unet.conv_in.weight", "unet.conv_out.weight", "unet.conv_out.bias")
    if (
        own.keys() != given.keys()
        or donor.channels > network.channels
        or (donor.spec.patch_size, donor.spec.groups)
        != (network.spec.patch_size, network.spec.groups)
        or any(own[key].shape != given[key].shape for key in own if key not in ends)
    ):
        return False
    for key, weight in given.items():
        own[key].zero_()[tuple(map(slice, weight.shape))] = weight
    return True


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
