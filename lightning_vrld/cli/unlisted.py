"""Work out which files a run wrote, in a folder from before runs kept a list of them."""

import csv
import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning_vrld.config.files import load_yaml
from lightning_vrld.errors import InputError

_TABLES = ("metrics.csv", "summary.json", "report.html")
_BY_OPTION = {
    "model.network": ("checkpoints/last.ckpt", "prior.safetensors", "tensorboard/hparams.yaml"),
    "study": ("results.csv", "results.json"),
    "trials": ("study.db", "study.db-journal", "trials.csv", "tuned.yaml"),
    "methods": ("table.csv", "table.md", "comparison.png"),
    "level": (*_TABLES, "calibration.json"),
    "nifti": _TABLES,
}
"""Each command's files, by an option that shows the command in a saved config."""
_FIGURES = {
    "mixture": ("fisher_information", "samples"),
    "inverse": ("fisher_information",),
    "image": ("mean_and_variance",),
}
_EVENTS = re.compile(r"tensorboard/(rank\d+/)?events\.out\.tfevents\.\d+\..+\.\d+\.\d+")
_TAGS = re.compile(rb"chain/slice_|reconstruction/|train/loss|denoised/slice_|val_psnr/sigma_")
_MAP = re.compile(r"(.+)_(?:reconstruction|std|lower|upper)\.nii\.gz")
_OUR_GZIP = b"\x1f\x8b\x08" + bytes(6)
"""No name, no time and a middling level. Other writers of NIfTI differ in one of them."""


def written_by_old_run(folder: Path) -> Iterator[str]:
    """Yield the files' names within the folder. Where there is doubt, a file is the user's."""
    settings = _settings(folder / "config.yaml")
    options = {*settings, *(f"model.{name}" for name in settings.get("model", ()))}
    for option in options & _BY_OPTION.keys():
        yield from _BY_OPTION[option]
    yield from (f"figures/{name}.png" for name in _FIGURES.get(settings.get("study", ""), ()))
    for config in folder.glob("methods/*.yaml"):
        if Path(_settings(config).get("output", "")).parts[-2:] == ("methods", config.stem):
            yield f"methods/{config.name}"
    for path in folder.glob("tensorboard/**/events.*"):
        if _EVENTS.fullmatch(name := path.relative_to(folder).as_posix()):
            head = _head(path)
            if _TAGS.search(head) or len(head) < 100:  # A run may be killed before it logs.
                yield name
    if "nifti" in options:
        slices = set(_slices(folder))
        for name, index in slices:
            yield from (f"reconstructions/{name}.h5", f"incomplete/{name}.h5")
            yield f"figures/{name}_{index:03d}.png"
        yield from _exports(folder, {name for name, _ in slices}, settings["data"]["path"])


def _settings(config: Path) -> dict[str, Any]:
    with suppress(InputError, OSError):
        if isinstance(settings := load_yaml(config), dict) and "format_version" in settings:
            return settings
    return {}


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(2**16)


def _slices(folder: Path) -> Iterator[tuple[str, int]]:
    """Yield the input's name and the index of each slice. A copy may lack the hidden record."""
    record, table = folder / ".state" / "inputs.json", folder / "metrics.csv"
    if record.exists():
        for label in json.loads(record.read_bytes()):
            if match := re.fullmatch(r"(.*), slice (\d+)(?: \(.*\))?", label, re.DOTALL):
                yield match[1], int(match[2])
    elif table.exists():
        with table.open(encoding="utf-8", newline="") as file:
            yield from ((row["name"], int(row["slice"])) for row in csv.DictReader(file))


def _exports(folder: Path, inputs: set[str], data: str | list[str] | None) -> Iterator[str]:
    """Yield the NIfTI files that are named for an input, or for the folder of a DICOM series."""
    roots = [Path(root).expanduser() for root in ([data] if isinstance(data, str) else data or [])]
    homes = [home for root in roots for home, _, _ in os.walk(root, followlinks=True)]
    homes += [str(root.resolve().parent) for root in roots if root.is_file()]
    series = {Path(home).resolve().name for home in homes}

    def is_named(stem: str) -> bool:
        is_second = any(stem.removeprefix(f"{home}_") in inputs for home in series)
        return stem in inputs or stem in series or is_second

    found = {path: _MAP.fullmatch(path.name) for path in folder.glob("nifti/*.nii.gz")}
    stems = {path: match[1] for path, match in found.items() if match}
    known = set(stems.values())
    for path, stem in stems.items():
        # An input's several volumes are numbered, from `_0` or from `_part1`.
        whole = re.sub(r"_(part)?\d+$", "", stem)
        is_part = is_named(whole) and not known.isdisjoint((f"{whole}_0", f"{whole}_part1"))
        if (is_named(stem) or is_part) and _head(path).startswith(_OUR_GZIP):
            yield f"nifti/{path.name}"
