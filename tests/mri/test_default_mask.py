"""Measured k-space is used whole unless a mask is named. A simulation is radial, 8x."""

from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_vrld import MaskSettings, ScanDataModule
from lightning_vrld.cli import main
from lightning_vrld.config.files import read_config
from lightning_vrld.mri.masks import draw
from tests.builders import coil_kspace, rows


@pytest.fixture(autouse=True)
def _full_scan(_isolated, head):
    np.save("a.npy", coil_kspace(head(64)))


def mask_of(*arguments, **options):
    return ScanDataModule(*arguments, **options).tasks[0].scan().mask


def test_in_python_a_full_scan_is_masked_only_if_that_is_asked_for():
    assert mask_of("kspace", "a.npy").all()
    for mask in (MaskSettings("equispaced", 2), MaskSettings(acceleration=2)):
        assert torch.equal(mask_of("kspace", "a.npy", mask=mask), draw(mask, (64, 64)))


def test_a_simulation_keeps_its_radial_mask():
    expected = draw(MaskSettings("radial", 8), (32, 32))
    assert torch.equal(mask_of("mri", image_size=32, coils=2), expected)


@pytest.mark.parametrize(
    ("arguments", "kind", "acceleration"),
    [
        (["--data.scan=kspace", "--data.path=a.npy"], "none", 1),
        (["--data.scan=kspace", "--data.path=a.npy", "--data.mask.kind=radial"], "radial", 8),
        (["--data.image_size=64", "--data.coils=2"], "radial", 8),
    ],
)
def test_with_no_preset_the_saved_config_names_the_mask(arguments, kind, acceleration):
    assert main(["predict", "--model.method=direct", "--output=out", *arguments]) == 0
    assert float(rows()[0]["acceleration"]) == pytest.approx(acceleration, rel=0.2)
    assert read_config(Path("out/config.yaml"))["data"]["mask"]["kind"] == kind
