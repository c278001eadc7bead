"""The sampling module under a trainer: what it reads ahead, and what it goes on from."""

import threading
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from lightning.pytorch import Trainer

from lightning_vrld import InputError, PosteriorSamplingModule, Runtime, ScanDataModule
from lightning_vrld.cli import main
from lightning_vrld.measurements import Task
from lightning_vrld.migrations import SAMPLER
from lightning_vrld.observer import Observer
from lightning_vrld.predict import writer
from lightning_vrld.predict.module import Observing
from lightning_vrld.predict.writer import SnapshotChains
from tests.builders import TOY, WITH_TOY, stored

PREDICT = ["predict", "--config=mri.yaml", "--data.image_size=24", "--data.coils=4"]
PREDICT += ["--model.options.calls=8", WITH_TOY]


def trainer(**options):
    return Trainer(accelerator="cpu", logger=False, enable_progress_bar=False, **options)


def test_dps_has_its_gradient_under_a_trainer_of_the_users_own():
    data = ScanDataModule(image_size=24, coils=4)
    module = PosteriorSamplingModule(method="dps", options={"steps": 12, "sigma_max": 0.5})
    (result,) = trainer().predict(module, datamodule=data)
    plain = PosteriorSamplingModule(method="dps", options={"steps": 12, "sigma_max": 0.5})
    np.testing.assert_equal(result.maps, plain.predict_step(data.tasks[0]).maps)
    with pytest.raises(InputError, match="bf16-true"):
        trainer(precision="bf16-true").predict(module, datamodule=data)


def test_the_next_slice_is_read_while_this_one_is_sampled_and_gives_the_same(people, monkeypatch):
    scan, read, seen = Task.scan, [threading.Event() for _ in range(3)], []

    def reading(task, *options):
        seen.append(task.number)
        read[task.number].set()
        return scan(task, *options)

    class Waiting(Observer):
        def on_level(self, task, *_):
            assert task.number == 2 or read[task.number + 1].wait(30)
            assert max(seen) <= task.number + 1

    def results(ahead, *callbacks):
        module = PosteriorSamplingModule(
            TOY, options={"calls": 6}, runtime=Runtime(read_ahead=ahead), holdout=True
        )
        data = ScanDataModule("ct", str(people), max_slices=3, views=24)
        return [
            own.maps for own in trainer(callbacks=list(callbacks)).predict(module, datamodule=data)
        ]

    in_turn = results(False)
    monkeypatch.setattr(Task, "scan", reading)
    np.testing.assert_equal(results(True, Observing(Waiting())), in_turn)
    assert seen == [0, 1, 2]


def test_a_fault_in_reading_ahead_is_that_slices_alone(people, monkeypatch, refusal):
    scan = Task.scan

    def faulty(task, *options):
        if task.number == 1:
            raise InputError("It has gone.")
        return scan(task, *options)

    monkeypatch.setattr(Task, "scan", faulty)
    line = refusal(*PREDICT, f"--data.path={people}", "--data.max_slices=3", "--output=out")
    assert line.endswith("1 of 3 slices failed. b, slice 0: It has gone.")
    assert list(stored("out")) == ["a", "c"]


def test_a_slice_is_written_while_the_next_is_sampled(people, monkeypatch):
    draw, on_level, sampling = writer.save_slice_figure, SnapshotChains.on_level, threading.Event()

    def drawing(*arguments):
        assert sampling.wait(30)
        draw(*arguments)

    def watched(self, task, *rest):
        if task.number == 1:
            sampling.set()
        on_level(self, task, *rest)

    monkeypatch.setattr(writer, "save_slice_figure", drawing)
    monkeypatch.setattr(SnapshotChains, "on_level", watched)
    assert main([*PREDICT, f"--data.path={people}", "--data.max_slices=2", "--output=out"]) == 0
    assert list(stored("out")) == ["a", "b"]


def test_chains_that_a_gpu_began_start_again_and_say_so(stop_at):
    stop_at(4, *PREDICT, "--output=out")
    for path in Path("out/.state/chains/0").iterdir():
        philox = {"generator": torch.zeros(16, dtype=torch.uint8)}
        snapshot = safetensors.torch.load(path.read_bytes()) | philox
        path.write_bytes(safetensors.torch.save(snapshot, {"sampler": str(SAMPLER)}))
    for folder in ("out", "unbroken"):
        assert main([*PREDICT, f"--output={folder}"]) == 0
    np.testing.assert_equal(stored("out"), stored("unbroken"))
    said = [
        "another kind of device" in Path(f, "metrics.csv").read_text() for f in ("out", "unbroken")
    ]
    assert said == [True, False]
