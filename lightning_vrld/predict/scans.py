"""Find and check the slices that the `data.` options name, and share them between ranks."""

import itertools
from collections.abc import Collection
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Literal

from lightning_vrld.core import Modality
from lightning_vrld.core.slices import MAX_SIDE
from lightning_vrld.core.tasks import Task, share
from lightning_vrld.ct.measured import MeasuredSinogram
from lightning_vrld.ct.settings import SinogramSettings
from lightning_vrld.ct.simulated import SimulatedCt
from lightning_vrld.errors import require, require_positive
from lightning_vrld.io.discovery import as_paths
from lightning_vrld.io.embedded import embedded
from lightning_vrld.io.formats import open_files
from lightning_vrld.mri.masks import MaskSettings
from lightning_vrld.mri.measured import MeasuredKspace
from lightning_vrld.mri.settings import KspaceSettings
from lightning_vrld.mri.simulated import SimulatedMri
from lightning_vrld.system import ranks

MODALITIES: dict[str, type[Modality]] = {
    "mri": SimulatedMri,
    "ct": SimulatedCt,
    "kspace": MeasuredKspace,
    "sinogram": MeasuredSinogram,
}
"""What `data.scan` can name. Each is given those options that it has a field for."""


class Scans:
    """Scans to reconstruct: simulated from images, or measured.

    Args:
        scan: `mri` and `ct` simulate a scan of images. `kspace` and `sinogram` read measured data.
        path: Files or folders. Unset, `mri` and `ct` use an embedded slice.
        image_size: The longer side of the output, in pixels. Unset: the input's own.
        max_slices: Take only the first so many slices.
        split: Take only the files in this split: by folder name, or by 2DeteCT's slice ranges.
        axes: The axes of bare arrays, such as `hws` for images, `hwc` for k-space, `dv` for a
            sinogram or `vsd` for projections. In `ckhw`, k is the fully sampled axis of 3-D
            k-space, which becomes slices.
        mode: The 2DeteCT mode.
        snr: The signal-to-noise ratio of a simulated scan, in dB, on the measured points.
        coils: The coils of a simulated MRI scan.
        mask: How to undersample k-space. Measured data are used whole unless it names a pattern,
            and keep their own if they are already undersampled.
        views: The views of a simulated CT scan (unset: 180), or how many evenly spaced views of a
            measured one to use (unset: all).
        kspace: What measured k-space files may not say.
        sinogram: What measured sinogram files may not say.
        seed: Seeds the simulated noise and the chains.
        key: The array to read from a MATLAB or HDF5 file, where there is doubt. Also the group of
            an ISMRMRD or NeXus file, or the number of a Siemens file's measurement, from 1.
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
        mask: MaskSettings = MaskSettings(None),  # noqa: B008
        views: int | None = None,
        kspace: KspaceSettings = KspaceSettings(),  # noqa: B008
        sinogram: SinogramSettings = SinogramSettings(),  # noqa: B008
        seed: int = 0,
        key: str | int | None = None,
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
        self.mask = replace(mask, kind=mask.kind or ("none" if scan == "kspace" else "radial"))
        kind, groups = MODALITIES[scan], {"mask": self.mask, "kspace": kspace, "sinogram": sinogram}
        options: dict[str, Any] = {"snr": snr, "seed": seed, **sizes, **groups}
        chosen = {f.name: options[f.name] for f in fields(kind) if options.get(f.name) is not None}
        self.modality = kind(**chosen)
        if path is None:
            require(kind.example, f"Give --data.path: a file or folder of {scan} data.")
            readers = [embedded(str(kind.example))]
        else:
            roots = as_paths(path)
            readers = open_files(
                roots,
                kind.reads,
                axes,
                mode,
                keep=lambda chosen: split in (None, chosen),
                key=None if key is None else str(key),
                trajectory=kspace.trajectory if "kspace" in chosen else None,
            )
            self.modality.found(roots, readers)
        slices = ((reader, i) for reader in readers for i in self.modality.slices_of(reader))
        self.tasks = [
            Task(number, reader, index, self.modality)
            for number, (reader, index) in enumerate(itertools.islice(slices, max_slices))
        ]
        checked = self._expected(share(self.tasks, *ranks.place()))
        sums = [
            (task.number, task.label, self.modality.check(task.reader, task.index))
            for task in checked
            if not task.member
        ]
        self.checksums = {label: total for _, label, total in sorted(ranks.pooled(sums))}
        self.finished: Collection[int] = ()
        """The numbers of the tasks that an earlier run has done."""

    @property
    def inputs(self) -> set[Path]:
        """The files that are read."""
        readers = {task.reader for task in self.tasks}
        return {r.path for r in readers} | {r.trajectory.path for r in readers if r.trajectory}

    def waiting(self, rank: int, ranks: int) -> list[Task]:
        """List a rank's share of the unfinished tasks, each linked to the one that follows it."""
        unfinished = [task for task in self.tasks if task.number not in self.finished]
        tasks = self._expected(share(unfinished, rank, ranks))
        return [
            replace(task, following=then) for task, then in itertools.zip_longest(tasks, tasks[1:])
        ]

    def _expected(self, tasks: list[Task]) -> list[Task]:
        """Tell each file which of its slices this rank is about to read."""
        for reader, of_file in itertools.groupby(tasks, lambda task: task.reader):
            self.modality.expect(reader, [task.index for task in of_file])
        return tasks
