"""fastMRI's files: multi-coil and single-coil, fully sampled and masked."""

from xml.etree import ElementTree

import h5py
import numpy as np

from lightning_vrld.errors import require
from lightning_vrld.readers.hdf5 import Hdf5
from lightning_vrld.readers.reader import Array, Header
from lightning_vrld.readers.slices import KspaceSlice


class FastMriImages(Hdf5[Array]):
    """The root-sum-of-squares target of a training or validation file."""

    format, dataset = "fastMRI", "reconstruction_rss"

    def _probe(self) -> Header:
        with h5py.File(self.path, "r") as file:
            slices, height, width = self._data(file).shape
            return Header(slices, (height, width), _person(file))

    def _read(self, index: int) -> Array:
        with h5py.File(self.path, "r") as file:
            return self.finite(self._data(file)[index])


class FastMriKspace(Hdf5[KspaceSlice]):
    """An HDF5 file with `kspace` of shape (slices, coils, H, W), or (slices, H, W) for one coil."""

    format, holds, dataset = "fastMRI", ("k-space",), "kspace"

    def _probe(self) -> Header:
        with h5py.File(self.path, "r") as file:
            kspace = self._data(file)
            require(
                kspace.ndim in (3, 4) and kspace.dtype.kind == "c",
                f"{self.path} has kspace of {kspace.dtype} {kspace.shape}. "
                "It must be complex, of shape (slices, coils, H, W).",
            )
            return Header(len(kspace), kspace.shape[1:], _person(file))

    def _read(self, index: int) -> KspaceSlice:
        with h5py.File(self.path, "r") as file:
            values = self.finite(file["kspace"][index], np.complex64)
            height, width = values.shape[-2:]
            keys = ["reconstruction_esc"] * (values.ndim == 2) + ["reconstruction_rss"]
            target = next((self.finite(file[key][index]) for key in keys if key in file), None)
            columns, encoding, masked = np.ones(width, bool), _encoding(file), "mask" in file
            if masked:
                columns = np.reshape(file["mask"], width) != 0
        if (limits := _numbers(encoding, _STEP, "center", "maximum")) is not None:
            first = width // 2 - int(limits[0])
            columns &= (first <= np.arange(width)) & (np.arange(width) <= first + limits[1])
        crop = _numbers(encoding, "reconSpace/matrixSize", "x", "y")
        if target is not None:
            require(
                target.shape[0] <= height and target.shape[1] <= width,
                f"{self.path} has a target {target.shape} larger than its k-space. Repair it.",
            )
            crop = target.shape
        elif crop is not None and width < crop[1]:  # Some FLAIR scans are narrower than they say.
            crop = (width, width)
        shape = None if crop is None else (min(int(crop[0]), height), int(crop[1]))
        return KspaceSlice(values.reshape(-1, height, width), columns, masked, shape, target)

    def affine(self, shape: tuple[int, ...]) -> Array:
        """Return the voxel size that the header gives. It holds no position."""
        with h5py.File(self.path, "r") as file:
            field = _numbers(_encoding(file), "reconSpace/fieldOfView_mm", "z", "x", "y")
        steps = np.ones(3) if field is None else np.array([field[0], *[field[1] / shape[0]] * 2])
        scaled: Array = super().affine(shape) * [*steps, 1]
        return scaled


_STEP = "encodingLimits/kspace_encoding_step_1"


def _person(file: h5py.File) -> str:
    person = file.attrs.get("patient_id", "")
    return person.decode() if isinstance(person, bytes) else str(person)


def _encoding(file: h5py.File) -> ElementTree.Element | None:
    if "ismrmrd_header" not in file:
        return None
    return ElementTree.fromstring(file["ismrmrd_header"][()]).find("{*}encoding")


def _numbers(
    encoding: ElementTree.Element | None, group: str, *names: str
) -> tuple[float, ...] | None:
    """Read some fields of the header, or nothing if any is absent."""
    if encoding is None:
        return None
    texts = [encoding.findtext("{*}" + f"{group}/{name}".replace("/", "/{*}")) for name in names]
    return tuple(float(text) for text in texts if text) if all(texts) else None
