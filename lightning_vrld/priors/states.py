"""Read files of weights, and run no code that is in them."""

import pickle
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor

from lightning_vrld.errors import InputError, require

State = dict[str, Tensor]

WRAPPERS = ("ema", "state_dict_ema", "model_state_dict", "state_dict", "net", "model")
"""Where training scripts put their weights. Averaged ones come first."""
_PICKLES = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))


def read_weights(path: Path) -> Any:
    """Return what a file of torch or safetensors holds, or `None` if it is neither or damaged."""
    with path.open("rb") as file:
        head = file.read(9)
    is_zip = head.startswith(b"PK\x03\x04")
    try:
        if head[8:] == b"{":
            return load_file(path)
        if is_zip or head.startswith(_PICKLES):
            with warnings.catch_warnings(action="ignore"):  # Of a pickle's protocol.
                return torch.load(path, map_location="cpu", weights_only=True, mmap=is_zip)
    except pickle.UnpicklingError as error:
        load = "torch.load(PATH, 'cpu', weights_only=False)"
        load = load if is_zip else f"pickle.load(open(PATH, 'rb')) or {load}"
        raise InputError(
            f"{path} holds pickled Python objects, which could run any code, and is not opened. "
            f"If you trust it, convert it where its authors' code is installed: open it by {load}, "
            "take the network (often under 'ema'), and torch.save(network.state_dict(), 'new.pt')."
        ) from error
    except Exception:  # Each library has its own words for a damaged file.
        pass
    return None


def find_state(path: Path, landmark: str) -> State | None:
    """Return the weights in a file that include this name, without any prefix that they share."""
    for state in _states(read_weights(path) if path.is_file() else None):
        for key in state:
            if f".{key}".endswith(f".{landmark}"):
                prefix = key.removesuffix(landmark)
                return {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
    return None


def _states(stored: Any) -> Iterator[State]:
    if isinstance(stored, Mapping):
        for inner in (*map(stored.get, WRAPPERS), stored):
            if isinstance(inner, Mapping):
                yield {str(k): v for k, v in inner.items() if isinstance(v, Tensor)}


def require_scans(path: Path, channels: int, is_conditional: bool) -> None:
    """Refuse a network that is no prior for real or complex images."""
    fix = "Give an unconditional prior of grey or complex images."
    require(not is_conditional, f"{path} is a conditional model: it needs labels or text. {fix}")
    require(channels != 3, f"{path} is a colour model, with 3 channels. {fix}")
    require(channels < 3, f"{path} is a latent or multi-channel model, of {channels}. {fix}")


def fill(network: torch.nn.Module, state: State, path: Path, layout: str) -> None:
    """Load weights, all of which must be there, fit and be finite."""
    shapes = {key: value.shape for key, value in network.state_dict().items()}
    given = {key: value.shape for key, value in state.items()}
    odd = [key for key in shapes | given if shapes.get(key) != given.get(key)]
    require(
        not odd,
        f"{path} is like {layout}, but {len(odd)} of its tensors do not fit, such as "
        f"{''.join(odd[:1])}. Give the file as its authors published it.",
    )
    network.load_state_dict(state)
    require_finite(network, path)


def require_finite(network: torch.nn.Module, path: Path) -> None:
    """Refuse weights that could only give NaN."""
    require(
        all(weight.isfinite().all() for weight in network.parameters()),
        f"{path} holds NaN or infinite weights. Take an earlier checkpoint.",
    )
