"""Simulate MRI and CT scans of finished images."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from lightning_vrld.data.acquisition import Acquisition, checksum, is_white, slice_seed
from lightning_vrld.data.images.formats import IMAGES, load_image
from lightning_vrld.data.masking import MaskSettings
from lightning_vrld.data.volume import Array, Volume
from lightning_vrld.errors import require
from lightning_vrld.physics.coils import birdcage_maps
from lightning_vrld.physics.ct import Projector
from lightning_vrld.physics.fbp import fbp
from lightning_vrld.physics.geometry import half_circle
from lightning_vrld.physics.mri import MultiCoil
from lightning_vrld.physics.operator import Operator
from lightning_vrld.physics.scan import MIN_SIDE, Coils, Rays, Scan
from lightning_vrld.physics.storage import Storage
from lightning_vrld.seeding import generator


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


@dataclass(frozen=True)
class _Simulation(Acquisition[Array]):
    kind = IMAGES

    image_size: int | None
    snr: float
    seed: int

    def check(self, volume: Volume[Array], index: int) -> int:
        image = load_image(volume, index, self.image_size)
        require(
            min(image.shape) >= MIN_SIDE,
            f"{volume.path} gives an image of {tuple(image.shape)}, under {MIN_SIDE} pixels "
            "a side. Raise data.image_size.",
        )
        return checksum(volume.read(index), self._pattern(image.shape))

    def scan(self, volume: Volume[Array], index: int, storage: Storage, version: int) -> Scan:
        target = load_image(volume, index, self.image_size)
        offset, unit = float(target.min()), float(target.max() - target.min())
        # Resizing leaves rounding in a constant image, which must not be blown up to a signal.
        empty = unit <= 1e-6 * abs(offset)
        image = torch.zeros_like(target) if empty else (target - offset) / unit
        seed = slice_seed(self.seed, image)
        system, operator = self._system(image.shape, storage)
        y = operator.forward(image[None, None], storage)[0]
        noise_std = add_noise(y, self.snr, generator(seed))
        facts = {"noise_std": noise_std * unit}
        if isinstance(system, Coils):
            facts["acceleration"] = system.mask.numel() / int(system.mask.sum())
            combined = MultiCoil(system.maps, system.mask, channels=2).adjoint(y[None])
            guess = torch.hypot(*combined[0])
        else:
            guess = fbp(y, system.geometry)
        flags = ("empty",) if empty else ("noise_only",) if is_white(image) else ()
        return Scan(system, y, noise_std, guess, seed, unit, offset, None, target, facts, flags)

    def _pattern(self, shape: tuple[int, ...]) -> Tensor | None:
        return None

    @abstractmethod
    def _system(
        self, shape: tuple[int, ...], storage: Storage
    ) -> tuple[Coils | Rays, Operator]: ...


@dataclass(frozen=True)
class SimulatedMri(_Simulation):
    """Birdcage coils and a mask on a Cartesian grid."""

    coils: int
    mask: MaskSettings

    def _pattern(self, shape: tuple[int, ...]) -> Tensor:
        return self.mask.pattern(shape)

    def _system(self, shape: tuple[int, ...], storage: Storage) -> tuple[Coils, Operator]:
        system = Coils(_cached_maps(self.coils, tuple(shape), storage), self._pattern(shape))
        return system, MultiCoil(system.maps, system.mask)


@dataclass(frozen=True)
class SimulatedCt(_Simulation):
    """A parallel beam over half a circle."""

    views: int

    def _system(self, shape: tuple[int, ...], storage: Storage) -> tuple[Rays, Operator]:
        system = Rays(half_circle(tuple(shape), self.views))
        # Not the sampler's projector, whose rounding depends on the matrices that it has stored.
        return system, Projector(system.geometry)


_cached_maps = lru_cache(maxsize=1)(birdcage_maps)
