"""Which reader opens which image file."""

from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrld.data.catalogue import Kind
from lightning_vrld.data.discovery import extension
from lightning_vrld.data.images.array import RealArray
from lightning_vrld.data.images.dicom import Dicom, is_dicom
from lightning_vrld.data.images.fastmri import FastMriImages
from lightning_vrld.data.images.nifti import Nifti
from lightning_vrld.data.images.picture import Picture, Tiff
from lightning_vrld.data.volume import Array, Volume

_READERS: dict[str, type[Volume[Array]]] = {
    **dict.fromkeys([".png", ".jpg", ".jpeg"], Picture),
    **dict.fromkeys([".tif", ".tiff"], Tiff),
    **dict.fromkeys([".nii", ".nii.gz"], Nifti),
    **dict.fromkeys([".dcm", ".dicom"], Dicom),
    **dict.fromkeys([".h5", ".hdf5"], FastMriImages),
    ".npy": RealArray,
}


def _reader_for(path: Path) -> type[Volume[Array]] | None:
    return _READERS.get(extension(path)) or (Dicom if path.is_file() and is_dicom(path) else None)


IMAGES = Kind(
    "PNG, JPEG, TIFF, NumPy, NIfTI, DICOM, fastMRI or 2DeteCT images",
    _reader_for,
    "reconstruction.tif",
)


def load_image(volume: Volume[Array], index: int, size: int | None) -> Tensor:
    """Read a slice (H, W), upright, with its longer side resized to `size`."""
    image = torch.from_numpy(volume.header.orientation.apply(volume.read(index)).copy())
    return resize(image, size / max(image.shape)) if size else image


def resize(image: Tensor, factor: float) -> Tensor:
    """Scale a real or complex image (H, W) by a factor, without aliasing or overshoot."""
    shape = tuple(max(1, round(side * factor)) for side in image.shape)
    if shape == image.shape:
        return image
    if image.is_complex():
        return torch.complex(resize(image.real, factor), resize(image.imag, factor))
    return F.interpolate(image[None, None], shape, mode="bilinear", antialias=True)[0, 0]
