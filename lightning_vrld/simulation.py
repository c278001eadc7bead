"""What simulated scans share, whatever the scanner."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_vrld.core import MIN_SIDE, Modality, Operator, Scan, Storage
from lightning_vrld.core.scan import checksum, is_white, slice_seed
from lightning_vrld.core.slices import Array
from lightning_vrld.errors import require
from lightning_vrld.io.images import AIR, has_padding, load_image, sized
from lightning_vrld.io.reader import Reader
from lightning_vrld.system.seeding import generator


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


@dataclass(frozen=True, kw_only=True)
class Simulation(Modality):
    """Measures a finished image, which becomes the target, and adds noise at `snr` dB."""

    reads, is_measured = "images", False

    snr: float

    def check(self, reader: Reader[Array], index: int) -> int:
        """Read the image, and see that it is large enough."""
        image = load_image(reader, index, self.image_size)
        require(
            min(image.shape) >= MIN_SIDE,
            f"{reader.path} gives an image of {tuple(image.shape)}, under {MIN_SIDE} pixels "
            "a side. Raise data.image_size.",
        )
        return checksum(reader.read(index), self._pattern(image.shape))

    def scan(self, reader: Reader[Array], index: int, storage: Storage) -> Scan:
        """Scale the image to [0, 1], and measure it."""
        values = reader.header.upright(reader.read(index))
        unpad = has_padding(values)
        target = sized(values.clip(AIR) if unpad else values, self.image_size)
        assumed = (
            ("values far below air's -1000 HU were taken for padding, and set to air",)
            if unpad
            else ()
        )
        offset, unit = float(target.min()), float(target.max() - target.min())
        # Resizing leaves rounding in a constant image, which must not be blown up to a signal.
        empty = unit <= 1e-6 * abs(offset)
        image = torch.zeros_like(target) if empty else (target - offset) / unit
        seed = slice_seed(self.seed, image)
        operator = self._operator(tuple(image.shape), storage)
        y = operator.forward(image[None, None], storage)[0]
        noise_std = add_noise(y, self.snr, generator(seed))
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
