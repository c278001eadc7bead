"""Other file systems, devices and operating systems, through stand-ins for what differs."""

import errno
import fcntl
import resource
import subprocess
import sys
import threading
import tomllib
from pathlib import Path
from types import SimpleNamespace

import h5py
import psutil
import pytest
import torch
from jsonargparse import Namespace
from lightning import fabric
from lightning.pytorch.accelerators import MPSAccelerator
from packaging.requirements import Requirement

from lightning_vrld import PosteriorSamplingModule
from lightning_vrld.cli import console, launch, main
from lightning_vrld.cli.options import Arguments
from lightning_vrld.cli.predict import Predict
from lightning_vrld.system.hardware import peak_memory_mb
from tests.builders import ROOT, TINY, WITH_TOY, write_fastmri

SMALL = ("--data.image_size=24", "--model.options.calls=4", "--data.coils=4")
PREDICT = ("predict", "--config=mri.yaml", *SMALL, WITH_TOY, "--output=out")


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_is_read_and_written_with_a_warning(
    code, head, monkeypatch, capsys
):
    def flock(*_):
        raise OSError(code, "No locks")

    def locking(self, name, *arguments, **options):
        if isinstance(name, Path) and options.get("locking") is not False:
            raise OSError(code, "Unable to synchronously open file (unable to lock file)")
        opening(self, name, *arguments, **options)

    write_fastmri("raw/a.h5", [head()])
    opening = h5py.File.__init__
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(h5py.File, "__init__", locking)
    command = ["predict", "--config=kspace.yaml", "--data.path=raw", "--model.method=direct"]
    for _ in range(2):
        assert main([*command, "--nifti", "--output=out"]) == 0
        assert "out has no file locks" in capsys.readouterr().err


def trainer(**changes):
    usual = {"accelerator": "auto", "devices": "auto", "num_nodes": 1, "strategy": "auto"}
    return Namespace(**usual | changes)


def test_a_mac_runs_on_its_cpu(monkeypatch):
    for accelerator in (MPSAccelerator, fabric.accelerators.MPSAccelerator):
        monkeypatch.setattr(accelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert Predict(Arguments("predict", PREDICT[1:])).trainer.strategy.root_device.type == "cpu"


@pytest.mark.parametrize(("has_nccl", "backend"), [(True, "nccl"), (False, "gloo")])
def test_several_gpus_talk_by_nccl_only_where_there_is_one(has_nccl, backend, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: has_nccl)
    chosen = launch.layout(trainer())
    assert (chosen["accelerator"], chosen["strategy"].process_group_backend) == ("cuda", backend)
    assert "strategy" not in launch.layout(trainer(devices=1))
    assert (
        launch.layout(trainer(accelerator="cpu", devices=2))["strategy"].process_group_backend
        == "gloo"
    )


@pytest.mark.parametrize("precision", ["bf16-true", "16-true", "64", "transformer-engine"])
def test_a_precision_that_cannot_work_is_refused_by_name(precision, refusal):
    option = f"--trainer.precision={precision}"
    assert f"trainer.precision {precision}" in refusal(*PREDICT, option)
    if precision in ("bf16-true", "64"):
        assert main([*TINY, option, "--trainer.max_steps=3"]) == 0
    else:
        assert f"trainer.precision {precision}" in refusal(*TINY, option)


@pytest.mark.parametrize("name", ["dl", "DLFCN"])
def test_a_folder_named_like_a_module_of_python_2_does_no_harm(name):
    Path(name).mkdir()
    code = f"import lightning_vrld.io, pydicom, gdcm, {name}; gdcm.Version.GetVersion()"
    subprocess.run([sys.executable, "-c", code], env={"PYTHONPATH": str(ROOT)}, check=True)


def test_the_package_caps_nothing_and_leaves_that_to_the_constraints():
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert {limit.operator for need in needs for limit in Requirement(need).specifier} == {">="}
    assert not any(need.startswith("torchvision") for need in needs)
    assert "\ntorch==" in (ROOT / "constraints.txt").read_text()


def test_peak_memory_is_in_megabytes_on_each_system(monkeypatch):
    here, cpu = psutil.Process().memory_info().rss / 2**20, torch.device("cpu")
    assert here * 0.9 < peak_memory_mb(cpu) < 20 * here
    monkeypatch.setattr(resource, "getrusage", lambda _: SimpleNamespace(ru_maxrss=300 * 2**20))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(peak_wset=2**29))
    for platform, megabytes in (("darwin", 300), ("win32", 512)):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "platform", platform)
            found = peak_memory_mb(cpu)
        assert found == megabytes


@pytest.mark.parametrize("owner", [(Predict, "finish"), (PosteriorSamplingModule, "normalise")])
def test_an_unexpected_fault_is_one_line_and_its_traceback_is_kept(owner, monkeypatch, capsys):
    def a_slip_of_ours(*_):
        raise KeyError("lost")

    monkeypatch.setattr(*owner, a_slip_of_ours)
    assert main(PREDICT) == 1
    printed = capsys.readouterr().err
    assert "Traceback (" not in printed
    assert printed.endswith("KeyError: 'lost'. The traceback is in out/errors.log.\n")
    assert "in a_slip_of_ours" in Path("out/errors.log").read_text()


def test_a_fault_of_the_disk_in_a_thread_is_not_hidden(monkeypatch, capsys):
    monkeypatch.setattr(threading, "excepthook", threading.excepthook)
    assert main(PREDICT) == 0
    assert not Path("out/errors.log").exists()
    console.configure(Path("out"))
    thread = threading.Thread(target=Path("absent").read_text)
    thread.start()
    thread.join()
    assert "FileNotFoundError" in capsys.readouterr().err.splitlines()[-1]
    assert "in read_text" in Path("out/errors.log").read_text()
