import gc
import importlib
import json
import os
import signal
import subprocess

# The suite tests the CPU on every machine, and so do the processes that it starts. Only `make gpu`
# lets a GPU be seen. CUDA reads this once, so it comes before the imports.
os.environ.update({} if os.environ.get("TEST_GPU") else {"CUDA_VISIBLE_DEVICES": "-1"})
os.environ["OMP_NUM_THREADS"] = "1"  # So does NumPy's BLAS, whose idle threads spin.

import numpy as np
import pytest
import torch
from hypothesis import settings

from lightning_vrld.cli import main
from lightning_vrld.io.embedded import embedded
from lightning_vrld.io.images import load_image
from lightning_vrld.predict.writer import SnapshotChains
from lightning_vrld.sampling.draws import normal_like
from lightning_vrld.system.process import keep_freed_memory
from tests import forked

torch.set_num_threads(1)
keep_freed_memory()
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # Or every full collection searches all of torch again.
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Each test has its own working folder and cache, and the same seed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ".cache"))
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def head():
    """The embedded MRI slice on [0, 1], with its longer side resized."""
    volume = embedded("mri")

    def resized(size=32):
        image = load_image(volume, 0, size).numpy()
        return image / image.max()

    return resized


@pytest.fixture
def people(tmp_path, head):
    """A folder of five different 32x32 slices, each from its own person."""
    folder = tmp_path / "people"
    folder.mkdir()
    for number, name in enumerate("abcde"):
        np.save(folder / f"{name}.npy", np.roll(np.rot90(head(), number), number, 0))
    return folder


@pytest.fixture
def predict():
    """Run a small `predict` in this process, and return its summary."""

    def run(config, *arguments, output="out"):
        small = ["--model.options.calls=10", "--model.chains=2", "--data.coils=4"]
        assert main(["predict", "--config", config, *small, f"--output={output}", *arguments]) == 0
        with open(f"{output}/summary.json") as file:  # noqa: PTH123
            return json.load(file)

    return run


@pytest.fixture
def refusal(capsys):
    """Run a command that must fail, and return its one line of error."""

    def run(*arguments, unexpected=False):
        capsys.readouterr()
        assert main([str(argument) for argument in arguments]) != 0
        last = capsys.readouterr().err.strip().splitlines()[-1]
        assert last.startswith("error: ")
        assert ("Unexpected" in last) == unexpected, last  # A crash is no refusal.
        return last

    return run


@pytest.fixture
def forked_methods(monkeypatch):
    """`compare` runs each method in a fork, as a new Python would take seconds to import."""
    monkeypatch.setattr(subprocess, "Popen", forked.popen)


@pytest.fixture
def one_stream(monkeypatch):
    """Draw all chains' steps from one generator. Hundreds of them take longer than the steps."""
    loop = importlib.import_module("lightning_vrld.sampling.langevin")
    monkeypatch.setattr(loop, "normal_like", lambda x, generators: normal_like(x, generators[:1]))


@pytest.fixture
def stop_at(monkeypatch):
    """Run a `predict` that is told to stop at a level of its first slice."""
    on_level = SnapshotChains.on_level

    def run(level, *arguments):
        def stopping(self, task, scan, problem, group):
            self.stop.signal = signal.SIGTERM * (group.chains.level == level)
            on_level(self, task, scan, problem, group)

        with monkeypatch.context() as patch:
            patch.setattr(SnapshotChains, "on_level", stopping)
            assert main(arguments) == 128 + signal.SIGTERM

    return run
