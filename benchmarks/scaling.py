"""How time and memory grow with ranks, slices, chains, steps and coils. Each run is a process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch

from benchmarks.operators import allocated_mb
from lightning_vrld import PosteriorSamplingModule, ScanDataModule, TrainingDataModule
from lightning_vrld.config import LikelihoodSettings, Runtime
from lightning_vrld.io.embedded import embedded
from lightning_vrld.report.tables import markdown


def run(data: Path | None, output: Path) -> str:
    """Compare each large run with a small one."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        head = embedded("mri").read(0)
        np.save(folder / "a.npy", np.stack([np.roll(head, shift, 0) for shift in range(20)]))
        small, many = _predict(folder, slices=2), _predict(folder, slices=20)
        ranks = _predict(folder, slices=20, ranks=2)
        chains, steps = (
            _predict(folder, chains=20, calls=10),
            _predict(folder, chains=2, calls=500, slices=1),
        )
        pairs = {
            "20 slices on 1 rank, and on 2: seconds after start-up": (many["busy"], ranks["busy"]),
            "The same, with start-up": (many["wall"], ranks["wall"]),
            "20 slices, and 2: seconds after start-up": (many["busy"], small["busy"]),
            "20 slices, and 2: peak MB": (many["memory"], small["memory"]),
            "20 chains, and 2: peak MB": (chains["memory"], small["memory"]),
            "500 levels, and 50: peak MB": (steps["memory"], small["memory"]),
            "160 coils on disk, and 16: allocated MB": (
                _on_disk(160, folder),
                _on_disk(16, folder),
            ),
            "Opening 5,000 volumes, first and second time: seconds": _scanning(folder),
        }
    rows = [[label, a, b, f"{a / b:.2f}"] for label, (a, b) in pairs.items()]
    return markdown(["Measure", "First", "Second", "Ratio"], rows)


def _predict(
    folder: Path, slices: int = 2, chains: int = 2, calls: int = 50, ranks: int = 1
) -> dict[str, float]:
    options = {
        "config": "mri.yaml",
        "output": folder / "out",
        "overwrite": "true",
        "data.path": folder / "a.npy",
        "data.image_size": 128,
        "data.max_slices": slices,
        "model.chains": chains,
        "model.options.calls": calls,
        "trainer.accelerator": "cpu",
        "trainer.devices": ranks,
    }
    return cost_of(options)


def cost_of(options: dict[str, Any]) -> dict[str, float]:
    """Run `predict` on one thread a rank. Return its seconds in all and after start-up, and MB."""
    command = [sys.executable, "-m", "lightning_vrld", "predict"]
    command += [f"--{key}={value}" for key, value in options.items()]
    began = time.time()
    subprocess.run(
        command, env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True, capture_output=True
    )
    # The first event file is opened as sampling starts, and named by the time.
    events = next((options["output"] / "tensorboard").glob("events.*"))
    started, summary = int(events.name.split(".")[3]) + 0.5, options["output"] / "summary.json"
    return {
        "wall": time.time() - began,
        "busy": summary.stat().st_mtime - started,
        "memory": json.loads(summary.read_text())["peak_memory_mb"],
    }


def _on_disk(coils: int, folder: Path) -> float:
    settings: dict[str, Any] = {
        "likelihood": LikelihoodSettings(batch_size=8, coil_energy=None),
        "runtime": Runtime(measurements="disk"),
    }
    model = PosteriorSamplingModule(chains=1, options={"calls": 2}, **settings)
    model.scratch = folder
    task = ScanDataModule("mri", coils=coils).tasks[0]
    with torch.no_grad():
        return allocated_mb(lambda: model.predict_step(task))


def _scanning(folder: Path) -> tuple[float, float]:
    os.environ["XDG_CACHE_HOME"] = str(folder / "cache")
    (folder / "many").mkdir()
    for number in range(5000):
        with h5py.File(folder / f"many/file{number}.h5", "w") as file:
            file["reconstruction_rss"] = np.ones((2, 16, 16), "f4")
    began = time.perf_counter()
    TrainingDataModule(str(folder / "many"))
    first = time.perf_counter()
    TrainingDataModule(str(folder / "many"))
    return first - began, time.perf_counter() - first
