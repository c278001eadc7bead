"""Jobs under torchrun: stopped and continued, what each rank reads, and how long samplers wait."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest import mock

import h5py
import numpy as np
import psutil
import torch

from benchmarks.common import command
from lightning_vrld.cli.options import Arguments
from lightning_vrld.cli.predict import Predict
from lightning_vrld.core.grids import to_kspace
from lightning_vrld.io.embedded import embedded
from lightning_vrld.measurements import base
from lightning_vrld.methods.chains import Plan
from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.report.tables import markdown


def run(data: Path | None, output: Path, *only: str) -> str:
    """Run all three, or `only` some of `nodes`, `reads` and `wait`."""
    parts = {"nodes": _nodes, "reads": _reads, "wait": _wait}
    with tempfile.TemporaryDirectory() as name:
        return "\n".join(parts[part](data, Path(name)) for part in only or parts)


def _torchrun(nodes: int, each: int, arguments: Sequence[str]) -> list[psutil.Popen]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", f"--nnodes={nodes}"]
    launcher += [f"--nproc-per-node={each}", "--master-addr=127.0.0.1", f"--master-port={port}"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    alone = os.environ | {"OMP_NUM_THREADS": "1"}
    return [
        psutil.Popen([*launcher, f"--node-rank={node}", *arguments], env=alone, **quiet)
        for node in range(nodes)
    ]


def _finish(agents: list[psutil.Popen]) -> None:
    if any([agent.wait() for agent in agents]):  # noqa: C419
        raise SystemExit(f"{agents[0].args} failed.")


def _stop(agents: list[psutil.Popen], number: int, after: Path, pattern: str) -> None:
    """Signal every process of the job, once it has written something."""
    while not any(after.glob(pattern)):
        assert agents[0].poll() is None, "The job ended before it was stopped."
        time.sleep(0.05)
    time.sleep(1)
    everyone = [p for agent in agents for p in (agent, *agent.children(recursive=True))]
    for process in everyone:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)
    psutil.wait_procs(everyone, 60)


def _nodes(data: Path | None, folder: Path) -> str:
    head = embedded("mri").read(0)
    np.save(folder / "a.npy", np.stack([np.roll(head, 9 * shift, 0) for shift in range(6)]))
    fit = ["fit", "--config=score.yaml", "--data.workers=2", "--data.steps_per_epoch=40"]
    predict = ["predict", "--config=mri.yaml", "--data.coils=8", "--model.holdout=true"]
    jobs = {
        "fit": ([*fit, "--trainer.max_steps=100"], "checkpoints/last.ckpt"),
        "predict": ([*predict, "--model.runtime.snapshot_seconds=1"], ".state/chains/1/*"),
    }
    rows = []
    for name, (options, pattern) in jobs.items():
        job = ["-m", "lightning_vrld", *options, f"--data.path={folder / 'a.npy'}"]
        _finish(_torchrun(2, 1, [*job, f"--output={folder / name}"]))
        expected = _outputs(folder / name)
        for number in (signal.SIGTERM, signal.SIGKILL):
            own = folder / f"{name}_{number.name}"
            _stop(_torchrun(2, 1, [*job, f"--output={own}"]), number, own, pattern)
            kept = _kept(own)
            _finish(_torchrun(2, 1, [*job, f"--output={own}"]))
            rows.append(
                [f"`{name}`", number.name, kept, f"{abs(_outputs(own) - expected).max():g}"]
            )
    return markdown(["Command", "Signal", "Work kept", "Largest difference"], rows)


def _kept(folder: Path) -> str:
    if (checkpoint := folder / "checkpoints/last.ckpt").exists():
        return f"{torch.load(checkpoint)['global_step']} of 100 steps"
    slices, chains = (len([*folder.glob(f".state/{own}")]) for own in ("slices/*", "chains/*/*"))
    return f"{slices} of 6 slices, and {chains} running chains"


def _outputs(folder: Path) -> torch.Tensor:
    if (checkpoint := folder / "checkpoints/last.ckpt").exists():
        stored = torch.load(checkpoint)
        states = (stored[key].values() for key in ("state_dict", "current_model_state"))
        return torch.cat([weight.flatten() for state in states for weight in state])
    with h5py.File(folder / "reconstructions/a.h5") as file:
        return torch.from_numpy(np.stack([file["reconstruction"], file["std"]]))


def _reads(data: Path | None, folder: Path) -> str:
    (folder / "in").mkdir()
    coils = birdcage_maps(4, (256, 256)) * torch.from_numpy(embedded("mri").read(0))
    for number in range(16):
        with h5py.File(folder / f"in/{number:02d}.h5", "w") as file:
            shifted = [coils.roll(number + shift, 1) for shift in range(8)]
            file["kspace"] = to_kspace(torch.stack(shifted)).numpy()
    found = []
    for ranks in (1, 4):
        _finish(_torchrun(1, ranks, ["-m", __name__, str(folder)]))
        found += [(ranks, n, json.loads((folder / f"{n}.json").read_text())) for n in range(ranks)]
    whole = found[0][2]["bytes"]
    rows = [
        [f"{rank} of {ranks}", own["files"], f"{own['bytes'] / whole:.1%}"]
        for ranks, rank, own in found
    ]
    return markdown(["Rank", "Files whose data it read, of 16", "Bytes, of one rank's"], rows)


def _count_reads(folder: Path) -> None:
    """On each rank: do all that comes before sampling, and note what the system has read."""
    files: Counter[str] = Counter()
    get, open_files, marks = h5py.Dataset.__getitem__, base.open_files, []

    def getting(data: h5py.Dataset, where: Any) -> Any:
        files[data.file.filename] += 1
        return get(data, where)

    def opening(*arguments: Any, **options: Any) -> Any:
        marks.append(psutil.Process().io_counters().read_chars)  # Imports are over by now.
        return open_files(*arguments, **options)

    with (
        mock.patch.object(h5py.Dataset, "__getitem__", getting),
        mock.patch.object(base, "open_files", opening),
    ):
        options = ["--config=kspace.yaml", f"--data.path={folder / 'in'}"]
        built = Predict(Arguments("predict", options))
    read = psutil.Process().io_counters().read_chars - marks[0]
    note = json.dumps({"files": len(files), "bytes": read})
    (folder / f"{built.trainer.global_rank}.json").write_text(note)


def _wait(data: Path | None, folder: Path) -> str:
    assert data is not None, "This part needs --data."
    names = (
        "brain_8coil_full.cfl",
        "abdomen_4coil.npy",
        "brain_8coil_folded.mat",
        "head_1coil.mat",
    )
    scans = json.dumps(
        [str(data / "kspace" / name) for name in (*names, "brain_8coil_poisson.npy")]
    )
    cases = {
        "Simulated MRI, 96 coils": ["--config=mri.yaml", f"--data.path={data / 'brain/test'}"],
        "Simulated CT, 180 views": ["--config=ct.yaml", f"--data.path={data / 'ct/test'}"],
        "Five measured MRI scans": ["--config=kspace.yaml", f"--data.path={scans}"],
        "Measured CT, `projections`": [
            *("--config=sinogram.yaml", f"--data.path={data / 'sinogram/projections'}"),
            "--data.sinogram.rows=[60,68]",
        ],
    }
    rows = []
    for label, options in cases.items():
        options += ["--data.max_slices=6", f"--output={folder / 'out'}", "--overwrite"]
        (before, slow), (after, fast) = (
            _timed([*options, f"--model.runtime.read_ahead={ahead}"]) for ahead in ("false", "true")
        )
        rows.append([label, f"{before:.1%}", f"{after:.1%}", f"{fast / slow:.2f}"])
    return markdown(
        ["Scans", "Waiting, in turn", "Waiting, read ahead", "Time, over in turn"], rows
    )


def _timed(options: list[str]) -> tuple[float, float]:
    """After a first slice: return the share of the time outside the steps, and that time."""
    spans, run_plan = [], Plan.run

    def timed(*arguments: Any) -> Iterator[Any]:
        began = time.perf_counter()
        yield from run_plan(*arguments)
        spans.append((began, time.perf_counter()))

    with mock.patch.object(Plan, "run", timed):
        command("predict", *options, "--trainer.enable_progress_bar=false")
    total = spans[-1][1] - spans[0][1]
    return 1 - sum(end - began for began, end in spans[1:]) / total, total


if __name__ == "__main__":
    _count_reads(Path(sys.argv[1]))
