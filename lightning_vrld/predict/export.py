"""Export results as NIfTI, placed where the input is."""

import functools
import gzip
import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryFile
from typing import cast

import h5py
import nibabel
import numpy as np

from lightning_vrld.core.slices import Array
from lightning_vrld.errors import require
from lightning_vrld.io.dicom import Dicom
from lightning_vrld.io.hdf5 import open_hdf5
from lightning_vrld.io.nifti import Nifti
from lightning_vrld.io.reader import Reader
from lightning_vrld.measurements import Task
from lightning_vrld.system.files import atomic, fitted

MAPS = ("reconstruction", "std", "phase", "lower", "upper")

log = logging.getLogger(__name__)

Results = Sequence[tuple[Path, Task]]
"""Results files, each with a task of its input."""


def export_nifti(
    results: Results, folder: Path, announce: Callable[[list[Path]], None]
) -> set[Path]:
    """Write `<name>_<map>.nii.gz` for each input. A DICOM series is one, named for its folder.

    `announce` hears of all the files before any is written. They are also returned.
    """
    groups = _by_series(results)
    readers = [group[0][1].reader for group in groups]
    wishes = [
        reader.path.resolve().parent.name if len(group) > 1 else reader.name
        for reader, group in zip(readers, groups, strict=True)
    ]
    wishes_of = Counter(wish.casefold() for wish in wishes)
    writers: dict[Path, Callable[[Path], None]] = {}
    for name, reader, group in zip(wishes, readers, groups, strict=True):
        if len(group) > 1 and wishes_of[name.casefold()] > 1:
            name += f"_{reader.name}"
        for ending, write in _volumes(group, name):
            path = folder / fitted(name, ending)
            require(path not in writers, f"Two inputs would be exported as {path}. Rename one.")
            writers[path] = write
    announce(list(writers))
    for path, write in writers.items():
        write(path)
    return set(writers)


def _by_series(results: Results) -> list[Results]:
    groups = defaultdict(list)
    for path, task in results:
        place = task.reader.place_in_series() if isinstance(task.reader, Dicom) else None
        series, number = place or (path, 0)
        groups[series].append((number, path, task))
    return [
        [entry[1:] for entry in sorted(group, key=lambda entry: entry[:2])]
        for group in groups.values()
    ]


def _volumes(group: Results, name: str) -> Iterator[tuple[str, Callable[[Path], None]]]:
    """Yield how the name of each of a group's files ends, and what writes that file."""
    paths, (task, *others) = [path for path, _ in group], [task for _, task in group]
    with open_hdf5(paths[0]) as file:
        keys, shape = [key for key in MAPS if key in file], file[MAPS[0]].shape[1:]
        # With data.max_slices or data.sinogram.rows, only some slices are there.
        stored = range(len(paths)) if others else file["slice"][()].tolist()
    places = {index: place for place, index in enumerate(stored)}
    whole = task.measurement.uncropped(shape)
    if others:
        assert isinstance(task.reader, Dicom)
        found = task.reader.series(whole, [cast(Dicom, other.reader) for other in others])
        uneven = (
            f", in {len(found)} parts, as they are not one even stack" if len(found) > 1 else ""
        )
        log.info("%d DICOM files were stacked by position as %s%s.", len(paths), name, uneven)
    else:
        found = task.measurement.series(shape)

    def write(key: str, slices: Array, affine: Array, path: Path) -> None:
        with open_hdf5(paths[0]) as file:
            maps = _Planes(paths, key, shape) if others else file[key]
            _write(path, maps, slices, affine, task.reader)

    for series in found:
        slices = np.array([[places.get(index, -1) for index in volume] for volume in series.slices])
        if not len(depths := np.flatnonzero((slices >= 0).any(0))):
            continue
        slices = slices[(slices >= 0).any(1), depths[0] : depths[-1] + 1]
        affine = series.affine.copy()
        affine[:, 3] += affine[:, :3] @ [depths[0], *np.subtract(whole, shape) // 2]
        for key in keys:
            yield f"{series.suffix}_{key}.nii.gz", functools.partial(write, key, slices, affine)


class _Planes:
    """One map of many results files of a slice each, as if it were a dataset (slices, H, W)."""

    def __init__(self, paths: Sequence[Path], key: str, shape: tuple[int, ...]) -> None:
        self.paths, self.key, self.shape = paths, key, (len(paths), *shape)

    def __getitem__(self, index: int) -> Array:
        with open_hdf5(self.paths[index]) as file:
            return np.asarray(file[self.key][0])


def _write(
    path: Path, maps: h5py.Dataset, slices: Array, affine: Array, reader: Reader[object]
) -> None:
    """Write these slices (volumes, depth) of maps (slices, H, W), which may exceed memory."""
    # A NIfTI input gets its own axis order back. Others become (columns, rows, slices, volumes).
    order = [2, 1, 0]
    if isinstance(reader, Nifti):
        order = [1, 2]
        order.insert(reader.header.slice_axis, 0)
    with atomic(path) as partial, TemporaryFile(dir=path.parent) as spare:
        volumes = np.memmap(spare, np.float32, "w+", shape=(*slices.shape, *maps.shape[1:]))
        for place in zip(*np.nonzero(slices >= 0), strict=True):
            volumes[place] = maps[slices[place]]
        values = volumes.transpose(*(axis + 1 for axis in order), 0)
        image = nibabel.Nifti1Image(
            values if len(slices) > 1 else values[..., 0], affine[:, [*order, 3]]
        )
        image.header.set_xyzt_units("mm")
        if isinstance(reader, Nifti):
            with reader.open() as original:
                source = original.header
            image.header["xyzt_units"] = source["xyzt_units"]
            image.header.set_sform(image.affine, int(source["sform_code"]) or "aligned")
            image.header.set_qform(image.affine, int(source["qform_code"]))
        with partial.open("wb") as raw, gzip.GzipFile("", "wb", 3, raw, 0) as file:
            image.to_stream(file)
