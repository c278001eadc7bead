"""The DataModule of `fit`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Sampler

from lightning_vrld.errors import InputError, require, require_positive
from lightning_vrld.io.checksums import digest
from lightning_vrld.io.images import load_image
from lightning_vrld.mri.measured import complex_image
from lightning_vrld.priors.protocol import to_prior_range
from lightning_vrld.train.augment import Variation, random_crop
from lightning_vrld.train.crops import Crops, Loader, Slices, WholeSlices
from lightning_vrld.train.splits import odds_by_source, open_splits
from lightning_vrld.train.workers import SteadyLoader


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
        made_up_phase: Train a complex prior on magnitude images, by making up their phase.
        vary: The share of slices whose contrast, shading, resolution and noise are changed.
        objects: The share of crops that show synthetic foams, grains and discs with holes.
        shares: How often to draw from each of `path`. Unset: each slice equally often.
        relative_phase: Take the smooth phase out of complex images.
        real_share: The share of slices that stay as they are under synthetic, relative phase, so
            that the prior also serves images known to be real.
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
        made_up_phase: bool = False,
        vary: float = 0.0,
        objects: float = 0.0,
        shares: list[float] | None = None,
        relative_phase: bool = False,
        real_share: float = 0.2,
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
        for name, share in (("vary", vary), ("objects", objects), ("real_share", real_share)):
            require(0 <= share <= 1, f"data.{name} is a share from 0 to 1, not {share}.")
        require(
            channels == 2 or not made_up_phase,
            "data.made_up_phase makes complex images. Add --model.network.channels 2.",
        )
        from_kspace = channels == 2 and not made_up_phase
        require(
            path or not from_kspace,
            "A complex prior needs --data.path: fully sampled k-space, or images with "
            "--data.made_up_phase true.",
        )
        require(
            not (objects and from_kspace),
            "data.objects have no phase. Set it to 0, or train on images with data.made_up_phase.",
        )
        load: Loader = complex_image if from_kspace else load_image
        try:
            training, validation = open_splits(
                path, "k-space" if from_kspace else "images", axes, mode
            )
        except InputError as error:
            hint = " To train a complex prior on images, add --data.made_up_phase true."
            # Another rank's fault arrives with the hint.
            raise InputError(str(error).removesuffix(hint) + hint * from_kspace) from error
        self.inputs = [reader.path for reader in (*training, *validation)]
        self.slices = Slices(training, load, image_size, peak_quantile, cached_slices)
        self.slices.places = self.slices.places[:max_slices]
        variation = Variation(vary, made_up_phase, relative_phase, peak_quantile, real_share)
        files = [reader.path for reader, _ in self.slices.places]
        odds = None if shares is None else odds_by_source(files, path, shares)
        self.crops = Crops(self.slices, min(sizes), augment, seed, variation, objects, odds)
        self.validation = WholeSlices(
            Slices(validation, load, image_size, peak_quantile), validation_slices, variation
        )
        self.batch_size = batch_size
        self.steps_per_epoch = steps_per_epoch
        self.workers = workers

    def examples(self, count: int = 16) -> Tensor:
        """Return whole training slices (count, channels, side, side), padded to one size."""
        slices = WholeSlices(self.slices, count, self.crops.variation)
        images = [slices.image(number) for number in range(len(slices))]
        side = max(max(image.shape) for image in images)
        random = np.random.default_rng(0)
        return torch.stack([to_prior_range(random_crop(im, side, random), 1.0) for im in images])

    def checksums(self, count: int = 64) -> dict[str, str]:
        """Sum up the training slices' number and some of their values. All may take hours."""
        places = self.slices.places
        sample = places[:: math.ceil(len(places) / count)]
        values = [reader.checksums(index) for reader, index in sample]
        return {"the number of slices": digest(len(places)), "their values": digest(values)}

    def train_dataloader(self) -> DataLoader[Tensor]:
        """Load this rank's crops."""
        assert self.trainer is not None
        numbers = CropNumbers(self.trainer, self.batch_size, self.steps_per_epoch)
        return SteadyLoader(
            self.crops,
            self.batch_size,
            sampler=numbers,
            num_workers=self.workers,
            pin_memory=self.trainer.strategy.root_device.type == "cuda",
        )

    def val_dataloader(self) -> DataLoader[tuple[Tensor, int]]:
        """Load this rank's slices one at a time, since they differ in shape."""
        assert self.trainer is not None
        count, ranks = len(self.validation), self.trainer.world_size
        # Every rank takes equally many steps. The module counts a repeated slice once.
        share = [(self.trainer.global_rank + i) % count for i in range(0, count, ranks)]
        return DataLoader(self.validation, sampler=share)
