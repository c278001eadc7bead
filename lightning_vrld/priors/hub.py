"""Fetch a prior from the Hugging Face Hub, with its weights as safetensors only."""

import re
from pathlib import Path

from lightning_vrld.errors import InputError, require
from lightning_vrld.priors.pipeline import WEIGHTS, require_plain

SETTINGS = ["model_index.json", "*config.json"]
TENSORS = [f"{WEIGHTS}*.safetensors*", f"unet/{WEIGHTS}*.safetensors*", "prior.safetensors"]


def is_hub_id(name: str) -> bool:
    """Say whether a name that is no file is OWNER/NAME. A mistyped path must not be sent out."""
    path = Path(name)
    is_file_name = path.suffix in (".safetensors", ".ckpt", ".pt", ".pth", ".bin", ".json")
    is_local = is_file_name or path.parent.exists()
    return bool(re.fullmatch(r"\w[\w-]*/\w[\w.-]*", name)) and not is_local


def download(name: str) -> Path:
    """Return the model's folder in the Hub's cache."""
    # Its settings come first, so that an unfit model is refused before gigabytes are fetched.
    folder = _snapshot(name, SETTINGS)
    if (folder / "model_index.json").exists():
        require_plain(folder)
    folder = _snapshot(name, [*SETTINGS, *TENSORS])
    require(
        any(file for pattern in TENSORS for file in folder.glob(pattern)),
        f"{name} has no pipeline or prior in safetensors, and pickles are not fetched. If you "
        f"trust it, run `hf download {name} --local-dir my_prior` and give that folder.",
    )
    return folder


def _snapshot(name: str, patterns: list[str]) -> Path:
    from huggingface_hub import snapshot_download

    try:
        return Path(snapshot_download(name, allow_patterns=patterns))
    except Exception as error:  # Those of the HTTP client differ between the library's versions.
        answers = (getattr(one, "response", None) for one in (error, error.__cause__))
        statuses = {getattr(answer, "status_code", None) for answer in answers}
        cause = (
            "has no such model that is open to you. Check the name, or run `hf auth login`"
            if statuses & {401, 403, 404}
            else f"could not be reached ({type(error).__name__}). Connect, or give a local copy"
        )
        raise InputError(f"{name} is no file, and the Hugging Face Hub {cause}.") from error
