"""What `reconstruct` returns, and how it is saved and loaded."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from lightning_vrld import migrations
from lightning_vrld.errors import require, require_known
from lightning_vrld.io.hdf5 import open_hdf5
from lightning_vrld.report import html, tables
from lightning_vrld.system.files import RUN_MARKER, atomic, naming_faults
from lightning_vrld.uncertainty.error_bar import Image
from lightning_vrld.uncertainty.summary import SliceResult

FORMAT_VERSION = 2
"""That of a results file, whether `save` or `predict` writes it."""


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A scan's images and error bars, as float32 arrays in its units.

    The attributes of one slice are (H, W), and those of several (slices, H, W).

    Args:
        maps: Every map by its name in a results file, always with the axis of slices.
        metrics: For each slice, its row of `metrics.csv`.
        voxel_size: The millimetres between slices, rows and columns. Where the scan gives no
            lengths, the unit is a pixel of MRI, or a detector element of CT.
    """

    maps: dict[str, Image]
    metrics: list[dict[str, Any]]
    voxel_size: tuple[float, ...] | None = None

    @property
    def reconstruction(self) -> Image:
        """The posterior mean: a magnitude for MRI, and an attenuation for CT."""
        return self["reconstruction"]

    @property
    def std(self) -> Image:
        """The error to expect of the mean."""
        return self["std"]

    @property
    def baseline(self) -> Image:
        """The zero-filled, gridded or FBP image."""
        return self["baseline"]

    @property
    def phase(self) -> Image | None:
        """For measured MRI, the phase in radians, relative to the coil maps."""
        return self["phase"] if "phase" in self.maps else None

    @property
    def samples(self) -> Image:
        """Each chain's draw, along an axis before (H, W). Unless they were saved, up to eight."""
        if "samples" in self.maps:
            return self["samples"]
        require(
            "deviations" in self.maps or not self.maps["spread"].any(),
            "This result holds no samples. Run it again with save_samples.",
        )
        mean = self.reconstruction[..., None, :, :]
        return mean + self["deviations"] if "deviations" in self.maps else mean

    @property
    def flags(self) -> list[str]:
        """The warnings that any slice has raised."""
        return sorted({flag for row in self.metrics for flag in row["flags"].split()})

    @property
    def fitted(self) -> Any:
        """The `value` and `unit` of each imperfection that was fitted, by its option's name.

        Of several slices, it is a list with such a dictionary for each.
        """
        each = [row["fitted"] for row in self.metrics]
        return each[0] if len(each) == 1 else each

    def __getitem__(self, name: str) -> Image:
        """Return any map, such as `lower` and `upper` with a calibration."""
        if name not in self.maps:
            raise KeyError(f"There is no map {name}, only {', '.join(self.maps)}.")
        return self.maps[name][0] if len(self.metrics) == 1 else self.maps[name]

    def __contains__(self, name: str) -> bool:
        return name in self.maps

    def __repr__(self) -> str:
        return f"<Result {self.reconstruction.shape}, flags: {' '.join(self.flags) or 'none'}>"

    @classmethod
    def of_slices(
        cls, slices: Sequence[SliceResult], voxel_size: tuple[float, ...] | None = None
    ) -> Self:
        """Stack slices. NaN fills the places of those with fewer samples, or without some map."""
        maps = {}
        for name in dict.fromkeys(name for one in slices for name in one.maps):
            shape = max(one.maps[name].shape for one in slices if name in one.maps)
            maps[name] = np.full((len(slices), *shape), np.nan, np.float32)
            for place, one in zip(maps[name], slices, strict=True):
                if name in one.maps:
                    place[: len(one.maps[name])] = one.maps[name]
        return cls(maps, [one.row for one in slices], voxel_size)

    def save(self, folder: str | PathLike[str], overwrite: bool = False) -> None:
        """Write the maps, the tables and the report, under the names that `predict` gives them."""
        folder = Path(folder).expanduser()
        volume = folder / "reconstructions" / f"{Path(self.metrics[0]['name']).name}.h5"
        others = [path for path in volume.parent.glob("*.h5") if path != volume]
        require(
            not (folder.is_file() or others or (folder / RUN_MARKER).exists()),
            f"{folder} is a file, or holds a run of `predict` or another scan's result, which are "
            "never replaced. Choose another folder.",
        )
        taken = [
            path for path in (volume, *(folder / name for name in html.FILES)) if path.exists()
        ]
        require(
            overwrite or not taken,
            f"{folder} already holds {', '.join(path.name for path in taken)}. Choose another "
            "folder, or pass overwrite=True.",
        )
        with atomic(volume) as partial, partial.open("w+b") as raw, h5py.File(raw, "w") as file:
            file.attrs["format_version"] = FORMAT_VERSION
            if self.voxel_size:
                file.attrs["voxel_size"] = self.voxel_size
            file.update(self.maps)
            file["slice"] = [row["slice"] for row in self.metrics]
            file["metrics"] = [json.dumps(row) for row in self.metrics]
        previews = [
            html.preview(SliceResult(_slice(self.maps, place), row), len(self.metrics), "Baseline")
            for place, row in enumerate(self.metrics)
        ]
        html.write_all(folder, tables.summary_of(self.metrics, {}), previews)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a folder that `save` or `predict` wrote, or one file of its `reconstructions`."""
        path = Path(path).expanduser()
        files = [path] if path.is_file() else sorted(path.glob("reconstructions/*.h5"))
        require(files, f"{path} holds no result. Give the folder of a finished run.")
        require(
            len(files) == 1, f"{path} holds {len(files)} results. Give one, such as {files[0]}."
        )
        other = f"{files[0]} is not a result. For a scan, use read()."
        require(files[0].suffix == ".h5" or h5py.is_hdf5(files[0]), other)
        with naming_faults(files[0]), open_hdf5(files[0]) as file:
            require("reconstruction" in file and "format_version" in file.attrs, other)
            require_known(files[0], file.attrs["format_version"], FORMAT_VERSION)
            maps = {name: file[name][()] for name in file if file[name].ndim > 2}
            slices = [
                SliceResult(*migrations.result(_slice(maps, place), json.loads(row)))
                for place, row in enumerate(file["metrics"])
            ]
            sizes = file.attrs.get("voxel_size")
        return cls.of_slices(slices, None if sizes is None else tuple(sizes.tolist()))


def _slice(maps: dict[str, Image], place: int) -> dict[str, Image]:
    return {name: stack[place] for name, stack in maps.items()}
