"""What a prior is trained on: lazy slices, random crops, and whole slices for validation."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset

from lightning_vrld.core.slices import Array, KspaceSlice
from lightning_vrld.errors import require
from lightning_vrld.io.reader import Reader
from lightning_vrld.mri.calibration import combined
from lightning_vrld.mri.undersampling import to_grid
from lightning_vrld.priors.protocol import peak, to_prior_range
from lightning_vrld.system.seeding import derive_seed
from lightning_vrld.train.augment import Variation, augmented_crop, random_crop
from lightning_vrld.train.synthetic import made_up_object

Loader = Callable[[Reader[Any], int, int | None], Tensor]


def complex_image(reader: Reader[Any], index: int, size: int | None) -> Tensor:
    """Read a slice of fully sampled k-space as a complex image (H, W)."""
    raw, fix = reader.read(index), "Train on fully sampled Cartesian scans."
    require(isinstance(raw, KspaceSlice), f"{reader.path} is not Cartesian. {fix}")
    grid = to_grid(raw, None, size)
    require(not grid.undersampled, f"{reader.path} is undersampled. {fix}")
    return combined(grid)


@dataclass
class Slices:
    """Some files' slices, read on demand and scaled from their lowest value to a peak of 1."""

    readers: list[Reader[Any]]
    load: Loader
    size: int | None
    quantile: float
    cached: int = 0

    def __post_init__(self) -> None:
        self.places = [(reader, i) for reader in self.readers for i in range(reader.header.slices)]
        self._cache: dict[int, Tensor] = {}

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, number: int) -> Tensor:
        if number in self._cache:
            return self._cache[number]
        image = self.load(*self.places[number], self.size)
        if not image.is_complex():
            image = image - image.min()
        image = image / (peak(image, self.quantile) or 1.0)
        if len(self._cache) < self.cached:
            self._cache[number] = image
        return image


@dataclass
class Crops(Dataset[Tensor]):
    """An endless series of crops (channels, size, size). Crop n depends on n and the seed alone."""

    slices: Slices
    size: int
    augment: bool
    seed: int
    variation: Variation = field(default_factory=Variation)
    objects: float = 0.0
    """The share of crops that show synthetic objects."""
    odds: Array | None = None
    """How likely each slice is to be drawn. Unset: each once, in turn."""

    def __getitem__(self, number: int) -> Tensor:
        random = np.random.default_rng(derive_seed(self.seed, number))
        relative = self.variation.relative_phase
        if self.objects and random.random() < self.objects:
            crop = made_up_object(self.size, random, noisy=self.variation.vary > 0)
            crop = self.variation(crop, random)
            crop = random_crop(crop, self.size, random) * 2 ** random.uniform(-0.6, 0.4)
        else:
            image = self.variation(self.slices[self._choose(number, random)], random)
            cut = partial(augmented_crop, keep_phase=relative) if self.augment else random_crop
            crop = cut(image, self.size, random)
        return to_prior_range(crop, 1.0, relative)

    def _choose(self, number: int, random: np.random.Generator) -> int:
        if self.odds is not None:
            return int(random.choice(len(self.slices), p=self.odds))
        lap, place = divmod(number, len(self.slices))
        return int(_shuffled(len(self.slices), self.seed, lap)[place])


@lru_cache(maxsize=2)
def _shuffled(count: int, seed: int, lap: int) -> Array:
    return np.random.default_rng(derive_seed(seed, count, lap)).permutation(count)


class WholeSlices(Dataset[tuple[Tensor, int]]):
    """Evenly spaced whole slices (channels, H, W), each with its number."""

    def __init__(self, slices: Slices, most: int, variation: Variation) -> None:
        self.slices = slices
        self.variation = replace(variation, vary=0.0)
        count = min(most, len(slices))
        self.numbers = [(2 * i + 1) * len(slices) // (2 * count) for i in range(count)]

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, number: int) -> tuple[Tensor, int]:
        return to_prior_range(self.image(number), 1.0, self.variation.relative_phase), number

    def image(self, number: int) -> Tensor:
        """Return a slice (H, W) with a peak of 1. Any synthetic phase is the same at each call."""
        return self.variation(self.slices[self.numbers[number]], np.random.default_rng(number))
