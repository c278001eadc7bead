"""fastMRI's files: multi-coil and single-coil, fully sampled and masked."""

from xml.etree.ElementTree import Element

import h5py
import numpy as np

from lightning_vrld.core.slices import Array, KspaceSlice
from lightning_vrld.errors import require
from lightning_vrld.io.arrays import PAIRS
from lightning_vrld.io.axes import is_pairs
from lightning_vrld.io.hdf5 import Hdf5, open_hdf5
from lightning_vrld.io.mrd import parse_xml, xml_number
from lightning_vrld.io.reader import Header
from lightning_vrld.io.trajectories import TRAJECTORY_NAME

_TRANSPOSED = "k-space was transposed, to put the readout first as its header does"


class FastMriImages(Hdf5[Array]):
    """The root-sum-of-squares target of a training or validation file."""

    format, dataset = "fastMRI", "reconstruction_rss"

    def _probe(self) -> Header:
        with open_hdf5(self.path) as file:
            slices, height, width = self._data(file).shape
            return Header(slices, (height, width), _subject(file))

    def _read(self, index: int) -> Array:
        with open_hdf5(self.path) as file:
            return self.finite(self._data(file)[index])


class FastMriKspace(Hdf5[KspaceSlice]):
    """An HDF5 file with `kspace` of shape (slices, coils, H, W), or (slices, H, W) for one coil."""

    format, holds, dataset = "fastMRI", ("k-space",), "kspace"

    @classmethod
    def _has_layout(cls, file: h5py.File) -> bool:
        """Leave a file with a trajectory to the reader of any HDF5."""
        has_trajectory = any(map(TRAJECTORY_NAME.fullmatch, file))
        return cls.dataset in file and ("ismrmrd_header" in file or not has_trajectory)

    def _probe(self) -> Header:
        with open_hdf5(self.path) as file:
            kspace = self._data(file)
            shape = kspace.shape[: -1 if is_pairs(kspace) else None]
            require(
                len(shape) in (3, 4) and (kspace.dtype.kind == "c" or is_pairs(kspace)),
                f"{self.path} has kspace of {kspace.dtype} {kspace.shape}. "
                "It must be complex, of shape (slices, coils, H, W).",
            )
            return Header(len(kspace), shape[1:], _subject(file))

    def _read(self, index: int) -> KspaceSlice:
        with open_hdf5(self.path) as file:
            values, encoding = file["kspace"][index], _encoding(file)
            assumed = [PAIRS] if is_pairs(values) else []
            values = values[..., 0] + 1j * values[..., 1] if assumed else values
            keys = (["reconstruction_esc"] if values.ndim == 2 else []) + ["reconstruction_rss"]
            target = next((self.finite(file[key][index]) for key in keys if key in file), None)
            if _is_phase_first(values.shape[-2:], encoding):
                values = values.swapaxes(-1, -2)
                target = None if target is None else target.T.copy()
                assumed.append(_TRANSPOSED)
            values = self.finite(values, np.complex64)
            height, width = values.shape[-2:]
            columns, masked = np.ones(width, bool), "mask" in file
            if masked:
                columns = np.reshape(file["mask"], width) != 0
            crop = _crop((height, width), encoding, "acquisition" in file.attrs)
        limits = _numbers(encoding, "encodingLimits/kspace_encoding_step_1", "center", "maximum")
        if limits and limits[0] < limits[1]:
            first = width // 2 - int(limits[0])
            columns &= (first <= np.arange(width)) & (np.arange(width) <= first + limits[1])
        if target is not None:
            require(
                target.shape[0] <= height and target.shape[1] <= width,
                f"{self.path} has a target {target.shape} larger than its k-space. Repair it.",
            )
            crop = target.shape
        values = values.reshape(-1, height, width)
        return KspaceSlice(values, columns, masked, crop, target, tuple(assumed))

    def affine(self, shape: tuple[float, ...]) -> Array:
        """Return the voxel size that the header gives. It holds no position."""
        with open_hdf5(self.path) as file:
            field = _numbers(_encoding(file), "reconSpace/fieldOfView_mm", "z", "x", "y")
        steps = np.ones(3) if field is None else np.divide(field, (1, *shape))
        scaled: Array = super().affine(shape) * [*steps, 1]
        return scaled


def _is_phase_first(shape: tuple[int, ...], encoding: Element | None) -> bool:
    """Say whether the header's readout length is that of the last axis, and not of the first."""
    encoded = _numbers(encoding, "encodedSpace/matrixSize", "x", "y")
    return encoded is not None and shape[0] != encoded[0] == shape[1] != encoded[1]


def _crop(
    shape: tuple[int, int], encoding: Element | None, is_fastmri: bool
) -> tuple[int, ...] | None:
    """Return the (H, W) of the header's image, in the pixels that k-space of this shape gives."""
    matrix = _numbers(encoding, "reconSpace/matrixSize", "x", "y")
    if matrix is None:
        return None
    wanted, encoded = (
        _numbers(encoding, f"{space}Space/fieldOfView_mm", "x", "y")
        for space in ("recon", "encoded")
    )
    if wanted and encoded:
        by_field = np.minimum(np.rint(np.multiply(shape, wanted) / encoded), shape)
        agree = np.isclose(by_field, matrix, rtol=0.1)
        # fastMRI's scorer wants its own sizes, which are not quite the fields of view.
        if not (agree.all() or (agree[0] and is_fastmri)):
            return tuple(map(int, by_field))
    if shape[1] < matrix[1]:  # Some FLAIR scans are narrower than they say.
        return min(shape), shape[1]
    return min(int(matrix[0]), shape[0]), int(matrix[1])


def _subject(file: h5py.File) -> str:
    subject = file.attrs.get("patient_id", "")
    return subject.decode() if isinstance(subject, bytes) else str(subject)


def _encoding(file: h5py.File) -> Element | None:
    header = parse_xml(file.get("ismrmrd_header"))
    return None if header is None else header.find("{*}encoding")


def _numbers(encoding: Element | None, group: str, *names: str) -> tuple[float, ...] | None:
    """Read some fields of a group, or nothing unless each is a positive number."""
    found = tuple(xml_number(encoding, f"{group}/{name}") for name in names)
    return found if all(found) else None
