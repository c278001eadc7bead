"""Measured k-space and sinograms, from arrays or from files."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import ArrayLike

from lightning_vrld.core import Modality
from lightning_vrld.core.slices import Array
from lightning_vrld.core.tasks import Task
from lightning_vrld.ct.measured import MeasuredSinogram
from lightning_vrld.ct.settings import SinogramSettings
from lightning_vrld.errors import InputError, require, require_positive
from lightning_vrld.io.arrays import InMemory
from lightning_vrld.io.axes import is_pairs
from lightning_vrld.io.bart import named_file
from lightning_vrld.io.discovery import as_paths
from lightning_vrld.io.formats import open_files
from lightning_vrld.io.reader import Reader
from lightning_vrld.io.trajectory_file import TrajectoryFile
from lightning_vrld.keywords import built, naming_keywords, parsed
from lightning_vrld.mri.masks import MaskSettings
from lightning_vrld.mri.measured import MeasuredKspace
from lightning_vrld.mri.settings import KspaceSettings

Data = ArrayLike | torch.Tensor


class Measurement(ABC):
    """A scan and its options. Slices are read from the array or the file when they are needed."""

    modality: Modality
    reader: Reader[Any]
    voxel_size: tuple[float, ...] = ()

    _kind: ClassVar[type[Modality]]
    _settings: ClassVar[type[Any]]
    _array_options: ClassVar[tuple[str, ...]]
    """The options that take an array as well as a file."""

    @classmethod
    def from_file(
        cls,
        path: str | PathLike[str],
        *,
        axes: str | None = None,
        key: str | int | None = None,
        **options: Any,
    ) -> Self:
        """Open a file, or a folder that holds one scan. `key` chooses among a file's arrays."""
        scan = cls.__new__(cls)
        with naming_keywords():
            roots, trajectory = _roots(path), options.get("trajectory")
            require(
                trajectory is None or isinstance(trajectory, str | PathLike),
                "The trajectory of a file is a file too. Give its path, or give both as arrays.",
            )
            scan.modality = scan._modality(**options)
            how: dict[str, Any] = {
                "key": key and str(key),
                "trajectory": trajectory and str(trajectory),
            }
            readers = open_files(roots, cls._kind.reads, axes, **how)
            scan.modality.found(roots, readers)
            readers = [reader for reader in readers if scan.modality.slices_of(reader)]
            require(len(readers) == 1, f"{path} holds {len(readers)} scans. Read one at a time.")
        scan.reader = readers[0]
        return scan

    def __len__(self) -> int:
        return len(self.modality.slices_of(self.reader))

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} {self.reader.name}: {len(self)} x {self.reader.header.shape}>"
        )

    def tasks(self, modality: Modality) -> list[Task]:
        """Split the scan into its independent slices, having checked them all."""
        indices = modality.slices_of(self.reader)
        modality.expect(self.reader, indices)
        for index in indices:
            modality.check(self.reader, index)
        return [Task(number, self.reader, index, modality) for number, index in enumerate(indices)]

    def voxels(self, modality: Modality, shape: tuple[int, ...]) -> tuple[float, ...]:
        """Return the millimetres between the slices, rows and columns of outputs of this (H, W)."""
        affine = modality.series(self.reader, modality.uncropped(self.reader, shape))[0].affine
        sizes = np.linalg.norm(affine[:3, :3], axis=0).tolist()
        return (*sizes[: 3 - len(self.voxel_size)], *self.voxel_size)

    @abstractmethod
    def _modality(self, **options: Any) -> Modality:
        """Sort keywords into the fields of this kind's modality."""

    def _sorted(self, options: dict[str, Any]) -> tuple[Any, dict[str, Array]]:
        """Return the settings, and the arrays that stand in for files."""
        plain, arrays = {}, {}
        others = [
            name for name in inspect.signature(self._modality).parameters if name != "options"
        ]
        for name, value in options.items():
            if value is None or isinstance(value, str | PathLike):
                plain[name] = value and str(value)
            elif name in self._array_options:
                arrays[name] = _numbers(value, name)
            else:
                plain[name] = _numbers(value, name).squeeze().tolist()
        return built(self._settings, plain, ("axes", *others)), arrays


class KSpace(Measurement):
    """Measured k-space.

    Args:
        kspace: Complex and centred (coils, H, W) or (slices, coils, H, W), and zero where it was
            not measured. Along a trajectory it is (coils, readouts, samples).
        axes: A letter for each axis, if they are in another order: `s` slices, `c` coils, `h` and
            `w` the image's axes, and `k` the fully sampled axis of a 3-D scan.
        options: `image_size`, `mask`, `voxel_size`, and the fields of `KspaceSettings`. Of those,
            `maps`, `trajectory` and `noise_scan` may be arrays.
    """

    _kind, _settings = MeasuredKspace, KspaceSettings
    _array_options = ("maps", "noise_scan", "trajectory")

    def __init__(self, kspace: Data, *, axes: str | None = None, **options: Any) -> None:
        with naming_keywords():
            values = _numbers(kspace, "kspace")
            require(
                values.dtype.kind == "c" or is_pairs(values),
                "kspace is real. Give complex numbers, or their two parts in a last axis of 2.",
            )
            self.modality = self._modality(**options)
            trajectory = None
            if "trajectory" in self.modality.arrays:
                trajectory = TrajectoryFile(Path("array"), array=self.modality.arrays["trajectory"])
            elif options.get("trajectory"):
                trajectory = TrajectoryFile.named(str(options["trajectory"]))
            self.reader = InMemory(values, "kspace", "k-space", axes, trajectory)

    def _modality(
        self,
        image_size: int | None = None,
        mask: MaskSettings | None = None,
        voxel_size: Sequence[float] | None = None,
        **options: Any,
    ) -> Modality:
        image_size = _count(image_size, "image_size")
        require(
            mask is None or isinstance(mask, MaskSettings),
            "mask undersamples a full scan, as MaskSettings('equispaced', 4) does. To mark what "
            "was measured, multiply the k-space by your mask.",
        )
        if voxel_size is not None:
            sizes = _numbers(voxel_size, "voxel_size").astype(float).ravel()
            require(
                len(sizes) in (2, 3) and (sizes > 0).all(),
                f"voxel_size is {voxel_size}. Give millimetres as (H, W) or (slices, H, W).",
            )
            self.voxel_size = tuple(sizes.tolist())
        settings, arrays = self._sorted(options)
        mask = mask or MaskSettings("none")
        return MeasuredKspace(image_size=image_size, arrays=arrays, mask=mask, kspace=settings)


class Sinogram(Measurement):
    """A measured CT scan, of a parallel or a fan beam.

    Args:
        sinogram: Line integrals, transmissions or counts, as (views, detectors) or (slices, views,
            detectors).
        axes: A letter for each axis, if they are in another order: `s` slices, `v` views and `d`
            detectors. A stack of projections is `vsd`.
        options: `image_size`, `views`, and the fields of `SinogramSettings`, of which `angles` or
            `arc` is needed. `angles`, `flats` and `darks` may be arrays.
    """

    _kind, _settings = MeasuredSinogram, SinogramSettings
    _array_options = ("flats", "darks")

    def __init__(self, sinogram: Data, *, axes: str | None = None, **options: Any) -> None:
        with naming_keywords():
            values = _numbers(sinogram, "sinogram")
            require(values.dtype.kind != "c", "sinogram is complex. For k-space, use KSpace.")
            self.modality = self._modality(**options)
            self.reader = InMemory(values, "sinogram", "sinograms", axes)

    def _modality(
        self, image_size: int | None = None, views: int | None = None, **options: Any
    ) -> Modality:
        image_size, views = _count(image_size, "image_size"), _count(views, "views")
        if isinstance(rows := options.get("rows"), range):
            require(rows and rows.step == 1, f"rows is {rows}. Give neighbours, or [first, last].")
            options["rows"] = [rows[0], rows[-1]]
        settings, arrays = self._sorted(options)
        return MeasuredSinogram(
            image_size=image_size, arrays=arrays, views=views, sinogram=settings
        )


def read(path: str | PathLike[str], **options: Any) -> KSpace | Sinogram:
    """Open a scan of either kind, with `key` and the keywords of `KSpace` or of `Sinogram`."""
    _roots(path)
    kinds = [
        kind
        for kind, other in ((KSpace, Sinogram), (Sinogram, KSpace))
        if not options.keys() & (_options_of(other) - _options_of(kind))
    ]
    faults = []
    for kind in kinds or [KSpace]:
        try:
            return kind.from_file(path, **options)
        except InputError as fault:
            faults.append(str(fault))
    if len(set(faults)) == 1:
        raise InputError(faults[0])
    raise InputError(f"As k-space: {faults[0]} As a sinogram: {faults[1]}")


def _roots(path: str | PathLike[str]) -> list[Path]:
    require(
        isinstance(path, str | PathLike),
        f"path is {type(path).__name__}. For an array, use KSpace or Sinogram.",
    )
    with naming_keywords():
        return as_paths(str(named_file(str(path))))


def _count(value: Any, name: str) -> int | None:
    count: int | None = parsed(name, int | None, np.asarray(value).tolist())
    require_positive("", **{name: count})
    return count


def _options_of(kind: type[Measurement]) -> set[str]:
    return {field.name for group in (kind._kind, kind._settings) for field in fields(group)}


def _numbers(data: Any, name: str) -> Array:
    """Return an array of numbers, from NumPy, torch on any device, or a list."""
    if isinstance(data, torch.Tensor):
        data = data.detach().cpu()
        wider = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
        data = data.to(wider.get(data.dtype, data.dtype)).numpy(force=True)
    hint = "For a file, use read()." if isinstance(data, str | PathLike) else "Give an array."
    try:
        values = np.ma.filled(data, 0)
    except ValueError as error:
        raise InputError(f"{name} has rows of different lengths. {hint}") from error
    require(
        values.dtype.kind in "biufc", f"{name} holds {type(data).__name__}, not numbers. {hint}"
    )
    return np.asarray(values)
