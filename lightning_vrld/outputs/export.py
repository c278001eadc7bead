"""Export results as NIfTI, placed where the input is."""

import gzip
from pathlib import Path

import h5py
import nibabel
import numpy as np

from lightning_vrld.files import atomic
from lightning_vrld.readers.nifti import Nifti
from lightning_vrld.readers.reader import Reader


def export_nifti(results: Path, reader: Reader[object], folder: Path) -> None:
    """Write `<name>_<map>.nii.gz` for the maps in a results file."""
    with h5py.File(results, "r") as file:
        stacks = {k: file[k][()] for k in ("reconstruction", "std", "lower", "upper") if k in file}
    # A NIfTI input gets its own axis order back. Other stacks become (columns, rows, slices).
    order = [2, 1, 0]
    if isinstance(reader, Nifti):
        order = [1, 2]
        order.insert(reader.header.slice_axis, 0)
    for key, stack in stacks.items():
        affine = reader.affine(stack.shape[1:])[:, [*order, 3]]
        image = nibabel.Nifti1Image(np.transpose(stack, order), affine)
        image.header.set_xyzt_units("mm")
        if isinstance(reader, Nifti):
            with reader.open() as original:
                source = original.header
            image.header["xyzt_units"] = source["xyzt_units"]
            image.set_sform(affine, int(source["sform_code"]) or "aligned")
            image.set_qform(affine, int(source["qform_code"]))
        with atomic(folder / f"{results.stem}_{key}.nii.gz") as partial:
            partial.write_bytes(gzip.compress(image.to_bytes(), compresslevel=3, mtime=0))
