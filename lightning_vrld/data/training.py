"""The DataModule of `fit`: lazy slices, random crops, and whole slices for validation."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from lightning_vrld.data.augment import augmented_crop, random_crop
from lightning_vrld.data.catalogue import Entry, Kind
from lightning_vrld.data.discovery import as_paths
from lightning_vrld.data.images.embedded import embedded
from lightning_vrld.data.images.formats import IMAGES, load_image
from lightning_vrld.data.kspace.measured import KSPACE, complex_image
from lightning_vrld.data.splits import split
from lightning_vrld.data.volume import Array, Volume
from lightning_vrld.errors import require, require_positive
from lightning_vrld.priors.scaling import peak, to_prior_range
from lightning_vrld.seeding import derive_seed

Loader = Callable[[Volume[Any], int, int | None], Tensor]


class Slices:
    """Some files' slices, read on demand and scaled from their lowest value to a peak of 1."""

    def __init__(
        self,
        entries: list[Entry[Any]],
        load: Loader,
        size: int | None,
        quantile: float,
        cached: int = 0,
    ) -> None:
        self.places = [(e.volume, i) for e in entries for i in range(e.volume.header.slices)]
        self.load = load
        self.size = size
        self.quantile = quantile
        self.cached = cached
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


class CropNumbers(Sampler[int]):
    """This rank's share of the crops, counted from the trainer's step so that resuming is exact."""

    def __init__(self, trainer: Trainer, batch_size: int, batches: int) -> None:
        self.trainer = trainer
        self.batch_size = batch_size
        self.batches = batches

    def __len__(self) -> int:
        return self.batches * self.batch_size

    def __iter__(self) -> Iterator[int]:
        trainer = self.trainer
        used = trainer.global_step * trainer.accumulate_grad_batches * self.batch_size
        for count in range(used, used + len(self)):
            yield count * trainer.world_size + trainer.global_rank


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


class TrainingDataModule(LightningDataModule):
    """Images to train a prior on.

    Args:
        path: Files or folders of images, fastMRI volumes or 2DeteCT reconstructions. Folders named
            `train` and `val` give the split, and `test` is left out. Unset: an embedded slice.
        image_size: Resize each slice so that its longer side has this many pixels.
        crop_size: The side of the training crops. Unset: whole slices of `image_size`.
        batch_size: Crops a step, on each device.
        steps_per_epoch: Batches between validations and checkpoints.
        augment: Zoom, turn, flip and brighten at random.
        max_slices: Train on the first so many slices.
        validation_slices: Validate on at most so many slices.
        cached_slices: Keep at most so many slices in memory, in each worker.
        workers: Processes that read data.
        axes: The axes of NumPy arrays, such as `hws` for slices last.
        mode: The 2DeteCT mode.
        channels: 1 reads finished images. 2 makes complex images from fully sampled k-space.
        peak_quantile: The quantile of each slice that is scaled to 1.
        seed: Seeds the order and the crops.
    """

    def __init__(
        self,
        path: str | list[str] | None = None,
        image_size: int | None = 256,
        crop_size: int | None = 80,
        batch_size: int = 5,
        steps_per_epoch: int = 1000,
        augment: bool = True,
        max_slices: int | None = None,
        validation_slices: int = 16,
        cached_slices: int = 0,
        workers: int = 0,
        axes: str | None = None,
        mode: Literal[1, 2, 3] = 2,
        channels: int = 1,
        peak_quantile: float = 0.995,
        seed: int = 0,
    ) -> None:
        super().__init__()
        require_positive(
            "data.",
            image_size=image_size,
            crop_size=crop_size,
            batch_size=batch_size,
            steps_per_epoch=steps_per_epoch,
            max_slices=max_slices,
            validation_slices=validation_slices,
        )
        require(workers >= 0, f"data.workers cannot be negative, as {workers} is.")
        sizes = [size for size in (crop_size, image_size) if size]
        require(sizes, "Set data.crop_size or data.image_size: a batch needs images of one size.")
        kind: Kind[Any] = KSPACE if channels == 2 else IMAGES
        load: Loader = complex_image if channels == 2 else load_image
        if path is None:
            require(channels == 1, "A complex prior needs --data.path: fully sampled k-space.")
            entries = [embedded("mri")]
        else:
            entries = kind.open(
                as_paths(path), axes, mode, lambda f: f.split not in ("test", "none")
            )
        training, validation = split(entries)
        self.slices = Slices(training, load, image_size, peak_quantile, cached_slices)
        self.slices.places = self.slices.places[:max_slices]
        self.crops = Crops(self.slices, min(sizes), augment, seed)
        self.validation = WholeSlices(
            Slices(validation, load, image_size, peak_quantile), validation_slices
        )
        self.batch_size = batch_size
        self.steps_per_epoch = steps_per_epoch
        self.workers = workers

    def examples(self, count: int = 16) -> Tensor:
        """Return whole training slices (count, channels, side, side), padded to one size."""
        slices = WholeSlices(self.slices, count)
        images = [self.slices[number] for number in slices.numbers]
        side = max(max(image.shape) for image in images)
        random = np.random.default_rng(0)
        return torch.stack([to_prior_range(random_crop(im, side, random), 1.0) for im in images])

    def train_dataloader(self) -> DataLoader[Tensor]:
        """Load this rank's crops."""
        assert self.trainer is not None
        numbers = CropNumbers(self.trainer, self.batch_size, self.steps_per_epoch)
        return DataLoader(self.crops, self.batch_size, sampler=numbers, num_workers=self.workers)

    def val_dataloader(self) -> DataLoader[tuple[Tensor, int]]:
        """Load this rank's slices one at a time, since they differ in shape."""
        assert self.trainer is not None
        count, ranks = len(self.validation), self.trainer.world_size
        # Every rank takes equally many steps. The module counts a repeated slice once.
        share = [(self.trainer.global_rank + i) % count for i in range(0, count, ranks)]
        return DataLoader(self.validation, sampler=share)
