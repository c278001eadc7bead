"""Export results as NIfTI, placed where the input is."""

import gzip
from pathlib import Path

import h5py
import nibabel
import numpy as np

from lightning_vrld.data.tasks import Task
from lightning_vrld.files import atomic
from lightning_vrld.readers.nifti import Nifti
from lightning_vrld.readers.reader import Array, Reader

MAPS = ("reconstruction", "std", "lower", "upper")


def export_nifti(results: Path, task: Task, folder: Path) -> None:
    """Write `<name>_<map>.nii.gz` for the maps in the results file of a task's input."""
    with h5py.File(results, "r") as file:
        count, *shape = file[MAPS[0]].shape
        whole = task.modality.uncropped(task.reader, tuple(shape))
        for series in task.reader.series(whole):
            affine = series.affine.copy()
            affine[:, 3] += affine[:, 1:3] @ (np.subtract(whole, shape) // 2)
            # With data.max_slices, only the first slices are there.
            done = (series.slices >= 0) & (series.slices < count)
            slices = np.where(done, series.slices, -1)[done.any(1)][:, done.any(0)]
            for key in (key for key in MAPS if key in file and slices.size):
                path = folder / f"{results.stem}{series.suffix}_{key}.nii.gz"
                _write(path, file[key], slices, affine, task.reader)


def _write(
    path: Path, maps: h5py.Dataset, slices: Array, affine: Array, reader: Reader[object]
) -> None:
    """Write these slices (volumes, depth) of maps (slices, H, W), a plane at a time."""
    # A NIfTI input gets its own axis order back. Others become (columns, rows, slices, volumes).
    order = [2, 1, 0]
    if isinstance(reader, Nifti):
        order = [1, 2]
        order.insert(reader.header.slice_axis, 0)
    shape = [(slices.shape[1], *maps.shape[1:])[axis] for axis in order]
    blank = np.broadcast_to(np.float32(0), shape + [len(slices)] * (len(slices) > 1))
    image = nibabel.Nifti1Image(blank, affine[:, [*order, 3]])
    header = image.header
    header.set_xyzt_units("mm")
    if isinstance(reader, Nifti):
        with reader.open() as original:
            source = original.header
        header["xyzt_units"] = source["xyzt_units"]
        header.set_sform(image.affine, int(source["sform_code"]) or "aligned")
        header.set_qform(image.affine, int(source["qform_code"]))
    header.set_slope_inter(1, 0)
    with (
        atomic(path) as partial,
        partial.open("wb") as raw,
        gzip.GzipFile("", "wb", 3, raw, 0) as file,
    ):
        header.write_to(file)
        for index in slices.ravel() if order[2] == 0 else range(shape[2]):
            plane = maps[(slice(None),) * order[2] + (index,)] * np.float32(index >= 0)
            file.write(plane.tobytes("C" if order[0] > order[1] else "F"))
