"""CT at full size: the projector beside ASTRA's, a 2DeteCT slice, and the release of format 1."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch

from benchmarks.common import draw, milliseconds
from benchmarks.release import ROOT, checked_out, predict_with
from lightning_vrld.ct.compiled import CompiledProjector
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.projector import Projector
from lightning_vrld.io.embedded import embedded
from lightning_vrld.io.images import load_image
from lightning_vrld.report.tables import markdown
from lightning_vrld.sampling.draws import partition
from tests.builders import write_2detect

RELEASE = "2fb0140"
TIMED_NETWORK = """
import atexit, runpy, sys, time
from lightning_vrld.priors.network import ScoreNetwork

forward, seconds = ScoreNetwork.forward, []

def timed(*arguments, **options):
    began = time.perf_counter()
    result = forward(*arguments, **options)
    seconds.append(time.perf_counter() - began)
    return result

ScoreNetwork.forward = timed
atexit.register(lambda: print(sum(seconds)))
runpy.run_module("lightning_vrld", run_name="__main__")
"""


def run(data: Path | None, output: Path, *only: str) -> str:
    """Run every table, or `only` one. None needs data."""
    parts = {"astra": _astra, "stored": _stored, "compile": _compile, "slice": _slice}
    parts["release"] = _release
    return "\n".join(part(output) for name, part in parts.items() if not only or name in only)


def _head(size: int) -> torch.Tensor:
    """Return the embedded head (size, size), in units of water."""
    return (load_image(embedded("ct"), 0, size) / 1000 + 1).clamp(min=0)


def _astra(output: Path) -> str:
    import astra

    def theirs(projector: int, images: np.ndarray) -> list[np.ndarray]:
        results = []
        for image in images:
            held, sums = astra.create_sino(image, projector)
            astra.data2d.delete([held, astra.create_backprojection(held, projector, False)])
            results.append(sums)
        return results

    rows, angles = [], np.radians(np.arange(30) * 12.0 + 1)
    for size in (512, 1024):
        x = torch.stack([_head(size), _head(size).T])[:, None]
        for beam, source in (("Parallel", math.inf), ("Fan", 3.7 * size)):
            model, rays = "linear", ("parallel", 1.0, size, angles)
            if beam == "Fan":
                model, rays = "line_fanflat", ("fanflat", 1.25, size, angles, source, source / 4)
            grid = astra.create_vol_geom(size, size)
            projector = astra.create_projector(model, astra.create_proj_geom(*rays), grid)
            peer = partial(theirs, projector, x[:, 0].numpy())
            ours = CompiledProjector(Geometry((size, size), tuple(angles), size, source=source))
            own, other = milliseconds(partial(ours.normal, x, ours.everything), peer, rounds=7)
            expected = torch.from_numpy(np.stack(peer()))
            gap = (ours.forward(x) - expected).norm() / expected.norm()
            rows.append([f"{beam}, {size}", own, other, f"{other / own:.1f}", f"{gap:.3%}"])
    headings = ["30 views, two chains", "Ours, ms", "ASTRA, ms", "Times as fast", "Gap in values"]
    return markdown(headings, rows)


def _stored(output: Path) -> str:
    """Time what a slice asks of each projector: its set-up, and the 256 steps of a default run."""

    def work(kind: type[Projector], geometry: Geometry, x: torch.Tensor) -> None:
        operator = kind(geometry)
        subsets = partition(operator.blocks, operator.batch_size())
        operator.prepare(subsets)
        deque((operator.normal(x, subsets[n % len(subsets)]) for n in range(256)), maxlen=0)

    rows = []
    for size, chains in ((128, 2), (256, 2), (256, 8)):
        geometry = Geometry((size, size), tuple(np.radians(np.arange(180.0))), size)
        x = torch.randn(chains, 1, size, size)
        jobs = (partial(work, kind, geometry, x) for kind in (CompiledProjector, Projector))
        compiled, stored = milliseconds(*jobs, rounds=1)
        rows.append([f"{size}, {chains} chains", compiled, stored, f"{stored / compiled:.1f}"])
    return markdown(["180 views", "Compiled, ms", "Stored matrices, ms", "Times as fast"], rows)


def _compile(output: Path) -> str:
    program = "import time, numba; t = time.time(); import lightning_vrld.ct.kernels"
    command = [sys.executable, "-c", f"{program}; print(time.time() - t)"]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        seconds = [float(subprocess.check_output(command, env=environment)) for _ in range(2)]
    return markdown(["Loading the loops, s", "First run", "Second run"], [["", *seconds]])


def _slice(output: Path) -> str:
    """Run `predict` on a built 2DeteCT slice, with a stopwatch around the network."""
    with tempfile.TemporaryDirectory() as name:
        write_2detect(Path(name), Path(name), 4600, views=3600)
        options = ["--config=sinogram.yaml", f"--data.path={name}", "--data.views=360"]
        command = [sys.executable, "-c", TIMED_NETWORK, "predict", *options]
        began = time.perf_counter()
        network = float(subprocess.check_output([*command, f"--output={name}/out"]))
        whole = time.perf_counter() - began
        summary = json.loads(Path(name, "out/summary.json").read_text())
    cells = [whole, network, f"{whole / network:.2f}", summary["peak_memory_mb"]]
    headings = ["The whole command, s", "Its network calls, s", "Ratio", "Peak memory, MB"]
    cells += [f"{summary['psnr']:.1f} ({summary['baseline_psnr']:.1f})"]
    return markdown([*headings, "PSNR (FBP), dB"], [cells])


def _release(output: Path) -> str:
    """Give each code 600 views by 450 elements, and score it on 150 views between those."""
    used, unused = np.arange(600) * 0.3, np.arange(150) * 1.2 + 0.15

    def measured(degrees: np.ndarray) -> np.ndarray:
        # From a grid and elements twice as fine, so that the data are not the projector's own.
        rays = Geometry((900, 900), tuple(np.radians(degrees)), 900)
        sums = CompiledProjector(rays).forward(0.004 * _head(900)[None, None])[0].numpy()
        passed = 20_000 * np.exp(-sums).reshape(len(degrees), 450, 2).mean(2)
        return -np.log(np.random.default_rng(len(degrees)).poisson(passed) / 20_000).astype("f4")

    def error(image: torch.Tensor, centre: float) -> float:
        rays = Geometry((450, 450), tuple(np.radians(unused)), 450, offset=centre - 224.5)
        predicted = CompiledProjector(rays).forward(image[None, None])[0]
        return float((predicted - expected).norm() / expected.norm())

    expected, folder = torch.from_numpy(measured(unused)), output.resolve() / "large"
    folder.mkdir(exist_ok=True)
    np.save(folder / "head.npy", measured(used))
    options = ["--config=sinogram.yaml", f"--data.path={folder}/head.npy", "--overwrite=true"]
    results: dict[str, list[Any]] = {}
    images = {}
    with checked_out(RELEASE) as released:
        for label, code in {"Ours": ROOT, RELEASE: released}.items():
            job = partial(predict_with, code, [*options, "--data.sinogram.arc=180"], folder / label)
            whole, summary = _timed(job)
            with h5py.File(folder / label / "reconstructions/head.h5") as file:
                images[label] = torch.from_numpy(file["reconstruction"][0])
                centre = json.loads(file["metrics"][0])["centre"]
            results[label] = [whole, summary["seconds"], error(images[label], centre)]
    draw(images, output / "large_release.png")
    slowest = results[RELEASE][0]
    rows = [
        [label, whole, own, f"{slowest / whole:.1f}", f"{missed:.3%}"]
        for label, (whole, own, missed) in results.items()
    ]
    headings = ["The whole command, s", "The slice, s", "Times as fast", "Error on unused views"]
    return markdown(["Code", *headings], rows)


def _timed(job: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = job()
    return time.perf_counter() - began, result
