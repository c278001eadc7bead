"""Simulate an MRI or a CT scan of a finished image."""

from abc import abstractmethod
from functools import lru_cache, partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from lightning_vrld.core import MIN_SIDE, Operator, Scan, Storage
from lightning_vrld.core.scan import checksum, is_white, slice_seed
from lightning_vrld.core.slices import Array
from lightning_vrld.ct.compiled import CompiledProjector
from lightning_vrld.ct.fbp import fbp
from lightning_vrld.ct.geometry import Geometry, half_circle
from lightning_vrld.ct.model import CtScan
from lightning_vrld.ct.projector import Projector
from lightning_vrld.errors import require
from lightning_vrld.io.images import AIR, has_padding, load_image, sized
from lightning_vrld.measurements.base import Measurement
from lightning_vrld.mri import masks
from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.mri.encoding import MultiCoil
from lightning_vrld.mri.model import MriScan
from lightning_vrld.system.seeding import generator

VIEWS = 180
"""Those of a CT scan, unless `data.views` is set."""

_cached_maps = lru_cache(maxsize=1)(birdcage_maps)


def add_noise(y: Tensor, snr: float, random: torch.Generator) -> float:
    """Add white noise to data (blocks, points) in place, and return each real component's level.

    The signal-to-noise ratio, in dB, is that of the measured points alone.
    """
    values = torch.view_as_real(y) if y.is_complex() else y
    power = sum(float(block.square().mean()) for block in values) / len(values)
    noise_std: float = power**0.5 * 10 ** (-snr / 20)
    for block in values:
        block.add_(torch.randn(block.shape, generator=random), alpha=noise_std)
    return noise_std


class Simulation(Measurement):
    """Measures a finished image, which becomes the target, and adds noise at `snr` dB."""

    reads, is_measured = "images", False
    shaped_by: ClassVar[tuple[str, ...]] = ("image_size", "snr")

    def check(self, index: int) -> int:
        """Read the image, and see that it is large enough."""
        image = load_image(self.reader, index, self.options.image_size)
        require(
            min(image.shape) >= MIN_SIDE,
            f"{self.reader.path} gives an image of {tuple(image.shape)}, under {MIN_SIDE} pixels "
            "a side. Raise data.image_size.",
        )
        return checksum(self.reader.read(index), self._pattern(image.shape))

    def scan(self, index: int, storage: Storage) -> Scan:
        """Scale the image to [0, 1], and measure it."""
        values = self.reader.header.upright(self.reader.read(index))
        unpad = has_padding(values)
        target = sized(values.clip(AIR) if unpad else values, self.options.image_size)
        assumed = (
            ("values far below air's -1000 HU were taken for padding, and set to air",)
            if unpad
            else ()
        )
        offset, unit = float(target.min()), float(target.max() - target.min())
        # Resizing leaves rounding in a constant image, which must not be blown up to a signal.
        empty = unit <= 1e-6 * abs(offset)
        image = torch.zeros_like(target) if empty else (target - offset) / unit
        seed = slice_seed(self.options.seed, image)
        operator = self._operator(tuple(image.shape), storage)
        y = operator.forward(image[None, None], storage)[0]
        noise_std = add_noise(y, self.options.snr, generator(seed))
        flags = ("empty",) if empty else ("noise_only",) if is_white(image) else ()
        noise = {"noise_std": noise_std, "seed": seed, "facts": {"noise_std": noise_std * unit}}
        return self._scan(
            operator,
            y,
            unit=unit,
            offset=offset,
            target=target,
            flags=flags,
            assumed=assumed,
            **noise,
        )

    def _pattern(self, shape: tuple[int, ...]) -> Tensor | None:
        """Return whatever else a scan of this shape is made from."""
        return None

    @abstractmethod
    def _operator(self, shape: tuple[int, ...], storage: Storage) -> Operator: ...

    @abstractmethod
    def _scan(self, operator: Any, y: Tensor, **fields: Any) -> Scan:
        """Add the first guess, and what makes the operator, to these fields of a scan."""


class SimulatedMri(Simulation):
    """Birdcage coils and a mask on a Cartesian grid."""

    name = "mri"
    baseline, complex_images, example = "Zero-filled", True, "mri"
    shaped_by = (*Simulation.shaped_by, "coils", "mask")

    def _pattern(self, shape: tuple[int, ...]) -> Tensor:
        return masks.pattern(self.options.mask, shape)

    def _operator(self, shape: tuple[int, ...], storage: Storage) -> MultiCoil:
        return MultiCoil(_cached_maps(self.options.coils, shape, storage), self._pattern(shape))

    def _scan(self, operator: MultiCoil, y: Tensor, **fields: Any) -> MriScan:
        maps, mask = operator.maps, operator.mask
        fields["facts"]["acceleration"] = mask.numel() / int(mask.sum())
        guess = torch.hypot(*MultiCoil(maps, mask, channels=2).adjoint(y[None])[0])
        return MriScan(maps=maps, mask=mask, y=y, guess=guess, **fields)


class SimulatedCt(Simulation):
    """A parallel beam over half a circle."""

    name, baseline, example = "ct", "FBP", "ct"

    @property
    def views(self) -> int:
        """How many there are."""
        return self.options.views or VIEWS

    def settings(self) -> dict[str, Any]:
        """Add the views."""
        return super().settings() | {"views": self.views}

    def _operator(self, shape: tuple[int, ...], storage: Storage) -> Projector:
        return CompiledProjector(half_circle(shape, self.views))

    def _scan(self, operator: Projector, y: Tensor, **fields: Any) -> CtScan:
        rays = operator.geometry
        again = partial(_start_from, y, rays)
        return CtScan(geometry=rays, y=y, guess=fbp(y, rays), start_from=again, **fields)


def _start_from(y: Tensor, geometry: Geometry, kept: Array) -> Tensor:
    return fbp(y[kept], geometry.of_views(kept))
