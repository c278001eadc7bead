"""Intervals whose width is fitted, on scans with a known truth, to reach a stated coverage."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lightning_vrld import migrations
from lightning_vrld.config.keywords import changes, nest
from lightning_vrld.errors import InputError, require, require_known
from lightning_vrld.system.files import write_text
from lightning_vrld.uncertainty.error_bar import Image, anatomy

FORMAT_VERSION = 3
_FILES = (
    *("data.mask.file", "data.kspace.noise_scan", "data.kspace.trajectory", "data.kspace.maps"),
    *("data.sinogram.flats", "data.sinogram.darks"),
)
"""The options that may name a file."""
_MULTIPLIERS = np.geomspace(0.01, 1000, 4001)


def _by_content(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Put checksums in place of the paths of files, which may change or name a patient."""
    plain = dict(settings)
    for option in _FILES:
        if (path := Path(str(settings.get(option) or "")).expanduser()).is_file():
            del plain[option]
            with path.open("rb") as file:
                plain[f"{option}'s checksum"] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return plain


def _numbered(coverages: Iterable[float]) -> dict[str, float]:
    """Number subjects by their coverage, which says nothing of who they are."""
    return {str(number): value for number, value in enumerate(sorted(coverages), 1)}


@dataclass(frozen=True)
class Calibration:
    """Intervals of mean +- multiplier * std.

    Args:
        level: The coverage aimed at.
        multiplier: The fitted width.
        held_out_coverage: Each subject's coverage when fitted without them, by a running number.
        settings: The options that the calibration holds for.
        slices: A checksum of the values of each slice that it was fitted on.
    """

    level: float
    multiplier: float
    held_out_coverage: dict[str, float]
    settings: dict[str, Any]
    slices: list[str] = field(default_factory=list)

    def bounds(self, mean: Image, std: Image) -> tuple[Image, Image]:
        """Return the lower and upper maps (H, W)."""
        half = (self.multiplier * std.astype(float)).astype(mean.dtype)
        return mean - half, mean + half

    def options(self, method: str) -> dict[str, float]:
        """Return the options that were calibrated, if they are this method's."""
        is_same = self.settings.get("model.method") == method
        return dict(nest(self.settings)["model"].get("options", {})) if is_same else {}

    def check(self, settings: Mapping[str, Any]) -> None:
        """Refuse a sampler, weights or settings other than those calibrated."""
        changed = changes(self.settings, {**settings, **_by_content(settings)})
        require(
            not changed,
            f"model.calibration was made for other settings ({changed}). "
            "Run `calibrate` with these settings.",
        )

    def save(self, path: Path) -> None:
        """Write JSON."""
        write_text(path, json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=2))

    @classmethod
    def load(cls, path: Path) -> "Calibration":
        """Read a `calibration.json`, or the one in a `calibrate` output folder."""
        path = path / "calibration.json" if path.is_dir() else path
        try:
            stored = json.loads(path.read_bytes())
            require_known(path, stored["format_version"], FORMAT_VERSION)
            # Whatever a file calls its subjects, such as hashes of their ids, is dropped.
            stored["held_out_coverage"] = _numbered(stored["held_out_coverage"].values())
            return cls(**migrations.calibration(stored))
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"model.calibration: {path} is not a calibration. Make one with `calibrate`."
            ) from error


def fit_calibration(
    slices: Iterable[tuple[str, Image, Image, Image]], level: float, settings: dict[str, Any]
) -> Calibration:
    """Find the least width that covers `level` of the anatomy of the average subject.

    Pixels of one subject are not independent, so each subject's coverage curve counts once, however
    many slices they have (the pooling of Dunn, Wasserman and Ramdas 2022).

    Args:
        slices: The person, and the mean, standard deviation and target (H, W), of each slice.
        level: The coverage to reach.
        settings: The options that the slices were reconstructed with.
    """
    by_subject: dict[str, list[Image]] = {}
    for subject, mean, std, target in slices:
        width = std.astype(float) + 1e-300
        ratios = np.sort((np.abs(mean - target) / width)[anatomy(target)])
        covered = np.searchsorted(ratios, _MULTIPLIERS, side="right") / len(ratios)
        by_subject.setdefault(subject, []).append(covered)
    require(
        len(by_subject) > 1, "data.path must hold scans, with targets, of at least two subjects."
    )
    curves = np.array([np.mean(of_subject, 0) for of_subject in by_subject.values()])

    def least(curves: Image) -> int:
        place = int(np.searchsorted(curves.mean(0), level))
        require(place < len(_MULTIPLIERS), "The chains have too little spread to calibrate.")
        return place

    held_out = _numbered(
        float(curve[least(np.delete(curves, row, 0))]) for row, curve in enumerate(curves)
    )
    return Calibration(level, float(_MULTIPLIERS[least(curves)]), held_out, _by_content(settings))
