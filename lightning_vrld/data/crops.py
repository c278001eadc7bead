"""What a prior is trained on: lazy slices, random crops, and whole slices for validation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset

from lightning_vrld.data.augment import augmented_crop, random_crop
from lightning_vrld.priors.scaling import peak, to_prior_range
from lightning_vrld.readers.reader import Array, Reader
from lightning_vrld.seeding import derive_seed

Loader = Callable[[Reader[Any], int, int | None], Tensor]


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


class Crops(Dataset[Tensor]):
    """An endless series of crops (channels, size, size). Crop n depends on n and the seed alone."""

    def __init__(self, slices: Slices, size: int, augment: bool, seed: int) -> None:
        self.slices = slices
        self.size = size
        self.cut = augmented_crop if augment else random_crop
        self.seed = seed

    def __getitem__(self, number: int) -> Tensor:
        lap, place = divmod(number, len(self.slices))
        image = self.slices[int(_shuffled(len(self.slices), self.seed, lap)[place])]
        random = np.random.default_rng(derive_seed(self.seed, number))
        return to_prior_range(self.cut(image, self.size, random), 1.0)


@lru_cache(maxsize=2)
def _shuffled(count: int, seed: int, lap: int) -> Array:
    return np.random.default_rng(derive_seed(seed, count, lap)).permutation(count)


class WholeSlices(Dataset[tuple[Tensor, int]]):
    """Evenly spaced whole slices (channels, H, W), each with its number."""

    def __init__(self, slices: Slices, most: int) -> None:
        self.slices = slices
        count = min(most, len(slices))
        self.numbers = [(2 * i + 1) * len(slices) // (2 * count) for i in range(count)]

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, number: int) -> tuple[Tensor, int]:
        return to_prior_range(self.slices[self.numbers[number]], 1.0), number
