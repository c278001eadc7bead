"""The DataModule of `fit`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Sampler

from lightning_vrld.data.augment import random_crop
from lightning_vrld.data.crops import Crops, Loader, Slices, WholeSlices
from lightning_vrld.data.splits import open_splits
from lightning_vrld.errors import require, require_positive
from lightning_vrld.mri.measured import complex_image
from lightning_vrld.priors.scaling import to_prior_range
from lightning_vrld.readers.images import load_image


@dataclass
class CropNumbers(Sampler[int]):
    """This rank's share of the crops, counted from the trainer's step so that resuming is exact."""

    trainer: Trainer
    batch_size: int
    batches: int

    def __len__(self) -> int:
        return self.batches * self.batch_size

    def __iter__(self) -> Iterator[int]:
        trainer = self.trainer
        used = trainer.global_step * trainer.accumulate_grad_batches * self.batch_size
        for count in range(used, used + len(self)):
            yield count * trainer.world_size + trainer.global_rank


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
        require(channels == 1 or path, "A complex prior needs --data.path: fully sampled k-space.")
        load: Loader = complex_image if channels == 2 else load_image
        training, validation = open_splits(
            path, "k-space" if channels == 2 else "images", axes, mode
        )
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
