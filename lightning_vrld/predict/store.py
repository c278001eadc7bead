"""Results on disk: a small file for each slice until its volume is whole, then one HDF5 file."""

import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import safetensors.numpy
import safetensors.torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from lightning_vrld import migrations
from lightning_vrld.errors import require_known
from lightning_vrld.io.hdf5 import open_hdf5
from lightning_vrld.measurements import Task
from lightning_vrld.result import FORMAT_VERSION
from lightning_vrld.system.files import atomic, fitted, naming_faults
from lightning_vrld.uncertainty.error_bar import Image
from lightning_vrld.uncertainty.summary import SliceResult

STATE = ".state"
"""The hidden folder of work in progress."""
_MAKER = {"sampler": str(migrations.SAMPLER)}


def _result(maps: dict[str, Image], row: str) -> SliceResult:
    return SliceResult(*migrations.result(maps, json.loads(row)))


def _write_samples(file: h5py.File, key: str, slices: int, place: int, samples: Image) -> None:
    """Explored slices may have more samples than the others, which are filled with NaN."""
    if key not in file:
        size = samples.shape[1:]
        growing = {"maxshape": (slices, None, *size), "chunks": (1, 1, *size), "fillvalue": np.nan}
        file.create_dataset(key, (slices, 0, *size), "f4", **growing)
    file[key].resize(max(len(samples), file[key].shape[1]), 1)
    file[key][place, : len(samples)] = samples


class ResultStore:
    """The results of some tasks, under an output folder. Every file in it is whole or absent."""

    def __init__(self, folder: Path, tasks: Sequence[Task]) -> None:
        self.folder = folder
        self.tasks = tasks
        self.volumes: dict[str, list[Task]] = {}
        for task in tasks:
            self.volumes.setdefault(task.reader.name, []).append(task)

    def volume_path(self, name: str, whole: bool = True) -> Path:
        """Return where an input's results lie."""
        return self.folder / ("reconstructions" if whole else "incomplete") / fitted(name, ".h5")

    def figure_path(self, task: Task) -> Path:
        """Return where a slice's figure lies."""
        return self.folder / "figures" / fitted(task.reader.name, f"_{task.index:03d}.png")

    def files(self) -> list[Path]:
        """List the results and figures that a run may write."""
        paths = [self.volume_path(name, whole) for name in self.volumes for whole in (True, False)]
        return paths + [self.figure_path(task) for task in self.tasks]

    def _slice_path(self, task: Task) -> Path:
        return self.folder / STATE / "slices" / f"{task.number}.safetensors"

    def _snapshot_folder(self, task: Task) -> Path:
        return self.folder / STATE / "chains" / str(task.number)

    def finished(self) -> set[int]:
        """Return the numbers of the tasks whose results are stored."""
        whole = {name for name in self.volumes if self.volume_path(name).exists()}
        return {
            t.number for t in self.tasks if t.reader.name in whole or self._slice_path(t).exists()
        }

    def save(self, task: Task, result: SliceResult) -> None:
        """Store a slice, and drop its snapshots."""
        maps = {key: np.ascontiguousarray(image) for key, image in result.maps.items()}
        with atomic(self._slice_path(task)) as partial:
            partial.write_bytes(safetensors.numpy.save(maps, {"row": json.dumps(result.row)}))
        shutil.rmtree(self._snapshot_folder(task), ignore_errors=True)

    def load(self, name: str) -> Iterator[tuple[Task, SliceResult]]:
        """Yield an input's finished slices, upright, one at a time and without their samples."""
        path = self.volume_path(name)
        if not path.exists():
            yield from ((task, self._load_slice(task)) for task in self._stored(name))
            return
        with naming_faults(path), open_hdf5(path) as file:
            require_known(path, file.attrs["format_version"], FORMAT_VERSION)
            keys = [key for key in file if file[key].ndim == 3 or key == "deviations"]
            for place, task in enumerate(self.volumes[name]):
                maps = {key: task.reader.header.upright(file[key][place]) for key in keys}
                yield task, _result(maps, file["metrics"][place])

    def load_all(self) -> Iterator[tuple[Task, SliceResult]]:
        """Yield every finished slice, in order."""
        return (loaded for name in self.volumes for loaded in self.load(name))

    def assemble(self, name: str, even_if_incomplete: bool = False) -> None:
        """Gather an input's slices into its HDF5 file, in the input's orientation."""
        stored = self._stored(name)
        whole = len(stored) == len(self.volumes[name])
        if stored and (whole or even_if_incomplete) and not self.volume_path(name).exists():
            # Through a Python file, a full disk is an OSError. HDF5's own driver may crash on it.
            with (
                atomic(self.volume_path(name, whole)) as partial,
                partial.open("w+b") as raw,
                h5py.File(raw, "w") as file,
            ):
                self._write(file, stored)
        if self.volume_path(name).exists():
            incomplete = self.volume_path(name, whole=False)
            for path in (incomplete, *map(self._slice_path, stored)):
                path.unlink(missing_ok=True)
            with suppress(OSError):
                incomplete.parent.rmdir()

    def _write(self, file: h5py.File, tasks: Sequence[Task]) -> None:
        file.attrs["format_version"] = FORMAT_VERSION
        file["slice"] = [task.index for task in tasks]
        rows = file.create_dataset("metrics", (len(tasks),), h5py.string_dtype())
        for place, task in enumerate(tasks):
            result = self._load_slice(task)
            rows[place] = json.dumps(result.row)
            for key, image in result.maps.items():
                stored = task.reader.header.as_stored(image)
                if stored.ndim == 3:
                    _write_samples(file, key, len(tasks), place, stored)
                else:
                    shape = (len(tasks), *stored.shape)
                    file.require_dataset(key, shape, "f4", fillvalue=np.nan)[place] = stored

    def _stored(self, name: str) -> list[Task]:
        return [task for task in self.volumes[name] if self._slice_path(task).exists()]

    def _load_slice(self, task: Task) -> SliceResult:
        path = self._slice_path(task)
        with naming_faults(path), safe_open(path, framework="numpy") as stored:
            maps = {key: stored.get_tensor(key) for key in stored.keys()}  # noqa: SIM118
            return _result(maps, stored.metadata()["row"])

    def save_snapshots(self, task: Task, snapshots: Mapping[int, dict[str, Tensor]]) -> None:
        """Store running chains, a file each."""
        for number, snapshot in snapshots.items():
            with atomic(self._snapshot_folder(task) / f"{number}.safetensors") as partial:
                partial.write_bytes(safetensors.torch.save(snapshot, _MAKER))

    def load_snapshots(self, task: Task) -> dict[int, dict[str, Tensor]]:
        """Return a slice's stored chains. Those that are damaged or outdated start again."""
        snapshots = {}
        for path in self._snapshot_folder(task).glob("[0-9]*.safetensors"):
            with suppress(SafetensorError, OSError), safe_open(path, "pt") as stored:
                if stored.metadata() == _MAKER:
                    snapshots[int(path.stem)] = safetensors.torch.load(path.read_bytes())
        return snapshots
