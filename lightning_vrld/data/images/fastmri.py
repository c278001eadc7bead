"""The finished images in fastMRI volumes."""

import h5py

from lightning_vrld.data.volume import Array, Header, Volume
from lightning_vrld.errors import require


def person_of(file: h5py.File) -> str:
    """Return a fastMRI file's patient id, or nothing."""
    person = file.attrs.get("patient_id", "")
    return person.decode() if isinstance(person, bytes) else str(person)


class FastMriImages(Volume[Array]):
    """The root-sum-of-squares target of a fastMRI training or validation file."""

    def _probe(self) -> Header:
        with h5py.File(self.path, "r") as file:
            preset = "sinogram" if "exchange" in file else "kspace"
            require(
                "reconstruction_rss" in file,
                f"{self.path} holds no reconstruction_rss images. "
                f"If it is measured data, use --config {preset}.yaml.",
            )
            slices, height, width = file["reconstruction_rss"].shape
            return Header(slices, (height, width), person_of(file))

    def _read(self, index: int) -> Array:
        with h5py.File(self.path, "r") as file:
            return self.finite(file["reconstruction_rss"][index])
