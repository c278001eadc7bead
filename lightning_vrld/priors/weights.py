"""What `fit` writes: exported weights, and checkpoints."""

import json
import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

from safetensors import safe_open
from safetensors.torch import save
from torch import Tensor

from lightning_vrld.config import NetworkSpec
from lightning_vrld.errors import InputError, require_known
from lightning_vrld.priors.network import ScoreNetwork
from lightning_vrld.priors.states import read_weights
from lightning_vrld.system.files import atomic

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
"""Version 1 lacks `relative_phase`, `any_orientation` and `form`, and reads with their defaults."""
KEY = "lightning_vrld"
"""Where the description lies, in a checkpoint and in safetensors metadata alike."""


def describe(spec: NetworkSpec) -> dict[str, Any]:
    """Return the plain, versioned description that is stored with the weights."""
    return {"format_version": FORMAT_VERSION, "network": asdict(spec)}


def save_prior(network: ScoreNetwork, path: Path) -> None:
    """Export a network's weights, in half precision, with its description."""
    weights = {
        # Rounded frequencies would turn the phase of a high noise level's embedding.
        key: (value if "time_proj" in key else value.half()).cpu().contiguous()
        for key, value in network.state_dict().items()
    }
    with atomic(path) as partial:
        partial.write_bytes(save(weights, {KEY: json.dumps(describe(network.spec))}))


def load_network(path: Path) -> ScoreNetwork | None:
    """Load weights, a checkpoint's averaged weights, or the later of the two in a run's folder."""
    if not path.is_dir():
        return _load(path)
    checkpoint = path / "checkpoints" / "last.ckpt"
    exported, latest = _load(path / "prior.safetensors"), _load(checkpoint)
    if exported and not latest and checkpoint.exists():
        log.warning("Warning: %s is damaged, so the exported prior is used.", checkpoint)
    # File times do not survive copying. An export of the same weights has the later settings.
    if exported and latest and exported.digest() != latest.digest():
        return latest
    return exported or latest


def _load(path: Path) -> ScoreNetwork | None:
    try:
        description, weights = _read(path)
        require_known(path, description["format_version"], FORMAT_VERSION)
        network = ScoreNetwork(NetworkSpec(**description["network"]))
        network.load_state_dict(weights)
    except InputError:
        raise
    except Exception:  # Absent, damaged, or of another kind.
        return None
    return network


def take_over(network: ScoreNetwork, donor: ScoreNetwork) -> bool:
    """Copy a donor's weights if they fit. A real donor fills the real part of a complex network."""
    weights, given = network.state_dict(), donor.state_dict()
    ends = ("unet.conv_in.weight", "unet.conv_out.weight", "unet.conv_out.bias")
    if (
        weights.keys() != given.keys()
        or donor.channels > network.channels
        or (donor.spec.patch_size, donor.spec.groups)
        != (network.spec.patch_size, network.spec.groups)
        or any(weights[key].shape != given[key].shape for key in weights if key not in ends)
    ):
        return False
    for key, weight in given.items():
        weights[key].zero_()[tuple(map(slice, weight.shape))] = weight
    return True


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    with path.open("rb") as file:
        is_checkpoint = file.read(4) == b"PK\x03\x04"
    if is_checkpoint:
        checkpoint = read_weights(path)
        # Lightning's weight averaging stores the averaged weights as the state.
        state = checkpoint["state_dict"]
        return checkpoint[KEY], {key.removeprefix("network."): state[key] for key in state}
    with safe_open(path, framework="pt") as stored:
        description = json.loads(stored.metadata()[KEY])
        return description, {key: stored.get_tensor(key) for key in stored.keys()}  # noqa: SIM118
