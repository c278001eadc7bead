"""The DataModule of `fit`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Sampler

from lightning_vrld.config import TrainingDataOptions, takes
from lightning_vrld.errors import InputError
from lightning_vrld.io.images import load_image
from lightning_vrld.io.reader import digest
from lightning_vrld.priors.protocol import to_prior_range
from lightning_vrld.train.augment import Variation, random_crop
from lightning_vrld.train.crops import Crops, Loader, Slices, WholeSlices, complex_image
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
    """Images to train a prior on."""

    @takes(TrainingDataOptions)
    def __init__(self, options: TrainingDataOptions) -> None:
        super().__init__()
        from_kspace = options.from_kspace
        load: Loader = complex_image if from_kspace else load_image
        try:
            training, validation = open_splits(
                options.path, "k-space" if from_kspace else "images", options.axes, options.mode
            )
        except InputError as error:
            hint = " To train a complex prior on images, add --data.made_up_phase true."
            if not from_kspace or str(error).endswith(hint):  # Another rank's fault has it.
                raise
            raise InputError(f"{error}{hint}") from error
        self.inputs = [reader.path for reader in (*training, *validation)]
        size, quantile = options.image_size, options.peak_quantile
        self.slices = Slices(training, load, size, quantile, options.cached_slices)
        self.slices.places = self.slices.places[: options.max_slices]
        phase = options.made_up_phase, options.relative_phase
        variation = Variation(options.vary, *phase, quantile, options.real_share)
        files, shares = [reader.path for reader, _ in self.slices.places], options.shares
        odds = None if shares is None else odds_by_source(files, options.path, shares)
        side = min(filter(None, (options.crop_size, size)))
        self.crops = Crops(
            self.slices, side, options.augment, options.seed, variation, options.objects, odds
        )
        self.validation = WholeSlices(
            Slices(validation, load, size, quantile), options.validation_slices, variation
        )
        self.options = options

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
        numbers = CropNumbers(self.trainer, self.options.batch_size, self.options.steps_per_epoch)
        return SteadyLoader(
            self.crops,
            self.options.batch_size,
            sampler=numbers,
            num_workers=self.options.workers,
            pin_memory=self.trainer.strategy.root_device.type == "cuda",
        )

    def val_dataloader(self) -> DataLoader[tuple[Tensor, int]]:
        """Load this rank's slices one at a time, since they differ in shape."""
        assert self.trainer is not None
        count, ranks = len(self.validation), self.trainer.world_size
        # Every rank takes equally many steps. The module counts a repeated slice once.
        share = [(self.trainer.global_rank + i) % count for i in range(0, count, ranks)]
        return DataLoader(self.validation, sampler=share)
