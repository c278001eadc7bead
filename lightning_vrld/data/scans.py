"""The DataModule of `predict`: it finds and checks the slices, and shares them between ranks."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from lightning_vrld.data.acquisition import Acquisition
from lightning_vrld.data.catalogue import Entry
from lightning_vrld.data.discovery import as_paths
from lightning_vrld.data.images.embedded import embedded
from lightning_vrld.data.kspace.measured import KspaceSettings, MeasuredKspace
from lightning_vrld.data.masking import MaskSettings
from lightning_vrld.data.simulation import SimulatedCt, SimulatedMri
from lightning_vrld.data.sinograms.measured import MeasuredSinogram
from lightning_vrld.data.sinograms.settings import SinogramSettings
from lightning_vrld.data.volume import MAX_SIDE
from lightning_vrld.errors import require, require_positive
from lightning_vrld.physics.scan import VERSION, Scan
from lightning_vrld.physics.storage import HOST, Storage


@dataclass(frozen=True)
class Task:
    """One slice to reconstruct. `number` counts the slices of the run, and `index` of the file."""

    number: int
    entry: Entry[Any]
    index: int
    acquisition: Acquisition[Any]

    @property
    def label(self) -> str:
        """How messages name the slice."""
        return f"{self.entry.name}, slice {self.index}"

    def scan(self, storage: Storage = HOST, version: int = VERSION) -> Scan:
        """Read the slice, and simulate or prepare its scan."""
        return self.acquisition.scan(self.entry.volume, self.index, storage, version)


@dataclass(frozen=True)
class Job:
    """A rank's part in a task: every `team`-th chain from `member` on.

    `together` means that all ranks have just one job each, and must pool their chains after it.
    """

    task: Task
    member: int = 0
    team: int = 1
    together: bool = False


def share(tasks: list[Task], rank: int, ranks: int) -> list[Job]:
    """Give each rank whole slices or, with fewer slices than ranks, some chains of one slice."""
    if len(tasks) >= ranks or not tasks:
        return [Job(task) for task in tasks[rank::ranks]]
    member, place = divmod(rank, len(tasks))
    return [Job(tasks[place], member, len(range(place, ranks, len(tasks))), together=True)]


class ScanDataModule(LightningDataModule):
    """Scans to reconstruct: simulated from images, or measured.

    Args:
        scan: `mri` and `ct` simulate a scan of images. `kspace` and `sinogram` read measured data.
        path: Files or folders. Unset, `mri` and `ct` use an embedded slice.
        image_size: The longer side of the output, in pixels. Unset: the input's own.
        max_slices: Take only the first so many slices.
        split: Take only the files in this split: by folder name, or by 2DeteCT's slice ranges.
        axes: The axes of bare arrays, such as `hws` for images, `hwc` for k-space or `dv` for a
            sinogram.
        mode: The 2DeteCT mode.
        snr: The signal-to-noise ratio of a simulated scan, in dB, on the measured points.
        coils: The coils of a simulated MRI scan.
        mask: How to undersample k-space. Data that are already undersampled keep their pattern.
        views: The views of a simulated CT scan (unset: 180), or how many evenly spaced views of a
            measured one to use (unset: all).
        kspace: What measured k-space files may not say.
        sinogram: What measured sinogram files may not say.
        seed: Seeds the simulated noise and the chains.
    """

    def __init__(
        self,
        scan: Literal["mri", "ct", "kspace", "sinogram"] = "mri",
        path: str | list[str] | None = None,
        image_size: int | None = None,
        max_slices: int | None = None,
        split: Literal["train", "val", "test"] | None = None,
        axes: str | None = None,
        mode: Literal[1, 2, 3] = 2,
        snr: float = 40.0,
        coils: int = 96,
        mask: MaskSettings = MaskSettings(),  # noqa: B008
        views: int | None = None,
        kspace: KspaceSettings = KspaceSettings(),  # noqa: B008
        sinogram: SinogramSettings = SinogramSettings(),  # noqa: B008
        seed: int = 0,
    ) -> None:
        super().__init__()
        sizes = {"image_size": image_size, "coils": coils, "views": views}
        require_positive("data.", max_slices=max_slices, **sizes)
        for name, size in sizes.items():
            require(
                (size or 0) <= MAX_SIDE, f"data.{name} is {size}, past the limit of {MAX_SIDE}."
            )
        require(-20 <= snr <= 120, f"data.snr must lie between -20 and 120 dB, not {snr}.")
        self.scan = scan
        acquisitions: dict[str, Any] = {
            "mri": SimulatedMri(image_size, snr, seed, coils, mask),
            "ct": SimulatedCt(image_size, snr, seed, views or 180),
            "kspace": MeasuredKspace(image_size, seed, mask, kspace),
            "sinogram": MeasuredSinogram(image_size, seed, views, sinogram),
        }
        self.acquisition = acquisitions[scan]
        if path is None:
            require(scan in ("mri", "ct"), f"Give --data.path: a file or folder of {scan} data.")
            entries = [embedded(scan)]
        else:
            entries = self.acquisition.kind.open(
                as_paths(path), axes, mode, lambda file: split in (None, file.split)
            )
            self.acquisition.found(as_paths(path), entries)
        slices = ((entry, i) for entry in entries for i in range(entry.volume.header.slices))
        self.tasks = [
            Task(number, entry, index, self.acquisition)
            for number, (entry, index) in enumerate(itertools.islice(slices, max_slices))
        ]
        self.checksums = {
            task.label: self.acquisition.check(task.entry.volume, task.index) for task in self.tasks
        }
        self.finished: Collection[int] = ()
        """The numbers of the tasks that an earlier run has done."""

    @property
    def inputs(self) -> set[Path]:
        """The files that are read."""
        return {task.entry.volume.path for task in self.tasks}

    def fingerprint(self) -> dict[str, Any]:
        """Return the settings that decide how good a reconstruction is."""
        return {"scan": self.scan, **self.acquisition.settings()}

    def jobs(self) -> list[Job]:
        """List this rank's jobs."""
        assert self.trainer is not None
        waiting = [task for task in self.tasks if task.number not in self.finished]
        return share(waiting, self.trainer.global_rank, self.trainer.world_size)

    def predict_dataloader(self) -> DataLoader[Job]:
        """Hand out jobs. Slices are read inside `predict_step`, so a fault costs only its slice."""
        return DataLoader(self.jobs(), batch_size=None)  # type: ignore[arg-type]

    def transfer_batch_to_device(self, batch: Job, device: Any, dataloader_idx: int) -> Job:
        """Leave a job as it is: it holds no tensors."""
        return batch
