"""Any name that the file system takes serves, and a fault of the system gets its own fix."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest

from lightning_vrld.cli import main
from lightning_vrld.cli.predict import Predict
from tests.builders import coil_kspace, ellipse_image, rows, stored

DIRECT = ("predict", "--model.method=direct", "--data.image_size=16", "--output=out")


@pytest.mark.parametrize("preset", ["mri.yaml", "kspace.yaml"])
def test_the_longest_names_give_every_output(preset):
    stems = ["a" * 220, "b" * 243, "c" * 250 + "1", "c" * 250 + "2", "脳" * 83]
    stems += [f"{folder * 200}/{'e' * 200}" for folder in "xy"]
    for number, stem in enumerate(stems):
        Path("in", stem).parent.mkdir(parents=True, exist_ok=True)
        image = np.roll(ellipse_image(16), number)
        np.save(f"in/{stem}.npy", image if preset == "mri.yaml" else coil_kspace(image, 2))
    command = (*DIRECT, f"--config={preset}", "--data.path=in", "--data.coils=2", "--nifti")
    for again in ((), (), ("--overwrite",)):
        assert main([*command, *again]) == 0
        counts = [
            len([*Path("out", name).iterdir()]) for name in ("reconstructions", "figures", "nifti")
        ]
        assert counts == [7, 7, 14 if preset == "mri.yaml" else 21]
    assert {row["name"] for row in rows()} == {stem.replace("/", "__") for stem in stems}
    assert set(stems[:5]) < set(stored("out"))
    assert Path(f"out/nifti/{stems[0]}_reconstruction.nii.gz").exists()


@pytest.mark.parametrize(
    ("number", "fix"),
    [
        (errno.ENOSPC, "Make room"),
        (errno.EACCES, "Check the permissions"),
        (errno.ENAMETOOLONG, "Shorten"),
    ],
)
def test_the_advice_suits_the_systems_fault(number, fix, refusal, monkeypatch):
    def fail(_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(Predict, "finish", fail)
    assert f"{os.strerror(number)}. {fix}" in refusal(*DIRECT, "--config=mri.yaml")
