"""Real processes: several ranks, signals, and a full disk."""

import json
import resource
import signal
import socket
import time
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
import torch.distributed.run
from lightning.fabric.strategies.launchers import subprocess_script
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lightning_vrld import ScoreModule
from lightning_vrld.cli import main
from tests import forked
from tests.builders import ROOT, TINY, WITH_TOY, finish, stored
from tests.forked import Forked, with_fresh_ranks

TWO = ("--trainer.accelerator=cpu", "--trainer.devices=2")


@pytest.fixture
def command(people):
    return [
        *("predict", "--config=mri.yaml", f"--data.path={people}", "--data.image_size=32"),
        *("--data.coils=4", "--model.chains=3", "--model.options.calls=8"),
        *("--model.runtime.snapshot_seconds=0.05", "--model.holdout=true"),
    ]


def wait_for(pattern, process):
    deadline = time.monotonic() + 200
    while not any(Path().glob(pattern)):
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def assert_equals_an_unbroken_run(command, folder="out"):
    assert main([*command, "--output=unbroken"]) == 0
    for key in ("reconstruction", "std"):
        np.testing.assert_equal(stored(folder, key), stored("unbroken", key))
    summaries = [json.loads(Path(f, "summary.json").read_text()) for f in (folder, "unbroken")]
    assert summaries[0]["slices"] == summaries[1]["slices"]
    for key in ("psnr", "holdout_ratio"):
        assert summaries[0][key] == summaries[1][key] is not None


@pytest.mark.parametrize("slices", [5, 1])
def test_two_ranks_give_one_ranks_result_and_print_no_warning(command, slices):
    command.append(f"--data.max_slices={slices}")
    before = with_fresh_ranks if slices == 5 else None  # Imports, too, may print a warning.
    printed = finish(Forked(*command, *TWO, "--output=out", before=before))
    assert "Warning" not in printed.replace("Warning: ", "", printed.count("\nWarning: "))
    assert_equals_an_unbroken_run(command)


def as_torchrun():
    forked.main = torch.distributed.run.main


def test_two_nodes_under_torchrun(command):
    command += [WITH_TOY, "--data.max_slices=3"]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = [
        "--start-method=fork",
        "--run-path",
        "--nnodes=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    trainer = ("--trainer.accelerator=cpu", "--trainer.devices=1", "--trainer.num_nodes=2")
    program = (ROOT / "lightning_vrld/__main__.py", *command, *trainer, "--output=out")
    nodes = [
        Forked(*torchrun, f"--node-rank={rank}", *program, before=as_torchrun, name=f"node{rank}")
        for rank in (0, 1)
    ]
    for node in nodes:
        finish(node)
    assert_equals_an_unbroken_run(command)


def test_a_run_killed_again_and_again_ends_as_an_unbroken_one(command):
    command.append("--model.options.calls=30")  # Time for each signal to arrive.
    moments = [
        (signal.SIGKILL, "out/.state/chains/0/*.safetensors", ()),
        (signal.SIGKILL, "out/.state/chains/0/4.safetensors", ()),  # In the check.
        (signal.SIGINT, "out/.state/chains/1/*.safetensors", ()),
        (signal.SIGTERM, "out/figures/b*.png", TWO),
    ]
    for number, pattern, ranks in moments:
        process = Forked(*command, *ranks, "--output=out")
        wait_for(pattern, process)
        process.send_signal(number)
        process.communicate(timeout=60)
        assert process.returncode in (128 + number, -signal.SIGKILL)
        assert not Path("out/summary.json").exists()
    assert main([*command, "--output=out"]) == 0
    assert_equals_an_unbroken_run(command)


def look_often():
    """Lightning looks for dead ranks only every 5 s."""
    observer = partial(subprocess_script._ChildProcessObserver, sleep_period=0.1)
    subprocess_script._ChildProcessObserver = observer


def test_a_busy_folder_is_refused_and_a_dead_rank_ends_the_job(command, refusal):
    command += [WITH_TOY, "--model.options.calls=20000", "--output=out"]
    process = Forked(*command, *TWO, before=look_often)
    try:
        wait_for("out/.state/chains/1/*.safetensors", process)
        assert "Another run is writing" in refusal(*command)
        psutil.Process(process.pid).children()[0].kill()
        process.communicate(timeout=60)
        assert process.returncode == -signal.SIGKILL
    finally:
        process.kill()


def small_files():
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))


def test_a_full_disk_fails_cleanly_and_the_run_continues_later(command):
    command += [WITH_TOY, "--data.max_slices=3"]
    process = Forked(*command, "--output=out", before=small_files)
    last = process.communicate(timeout=200)[1].strip().splitlines()[-1]
    assert process.returncode == 1
    assert last.startswith("error: Cannot write to out")
    assert main([*command, "--output=out"]) == 0
    assert_equals_an_unbroken_run(command)


def test_fit_stopped_and_killed_ends_as_an_unbroken_one(people, monkeypatch):
    fit = [*TINY, f"--data.path={people}", "--trainer.max_steps=60", "--data.steps_per_epoch=20"]
    for number, pattern in (
        (signal.SIGKILL, "fit/checkpoints/*.ckpt"),
        (signal.SIGTERM, "fit/tensorboard/*{}*"),
    ):
        process = Forked(*fit, "--output=fit")
        wait_for(pattern.format(f".{process.pid}."), process)
        time.sleep(0.3 * (number == signal.SIGTERM))
        process.send_signal(number)
        process.communicate(timeout=60)
        assert process.returncode != 0
    saved, steps = torch.load("fit/checkpoints/last.ckpt")["global_step"], []
    monkeypatch.setattr(
        ScoreModule, "on_train_batch_start", lambda m, *_: steps.append(m.global_step)
    )
    for folder in ("fit", "unbroken"):
        assert main([*fit, f"--output={folder}"]) == 0
    assert saved >= 20
    assert steps == [*range(saved, 60), *range(60)]
    resumed, unbroken = (torch.load(f"{f}/checkpoints/last.ckpt") for f in ("fit", "unbroken"))
    for key in ("state_dict", "current_model_state"):
        torch.testing.assert_close(resumed[key], unbroken[key], rtol=0, atol=0)


def test_validation_on_three_slices_has_one_mean_on_one_and_two_ranks(head):
    np.save("a.npy", np.stack([head(), head().T / 2, head() ** 2]))
    fit = [*TINY, "--data.path=a.npy", "--trainer.max_steps=1", "--model.learning_rate=1e-12"]
    finish(Forked(*fit, *TWO, "--output=two"))
    assert main([*fit, "--output=one"]) == 0
    one, two = (
        EventAccumulator(f"{f}/tensorboard").Reload().Scalars("val/loss") for f in ("one", "two")
    )
    assert one[0].value == pytest.approx(two[0].value, rel=1e-6)
