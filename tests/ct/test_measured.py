import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch

from lightning_vrld import ScanDataModule
from lightning_vrld.config import SinogramSettings
from lightning_vrld.ct.estimates import noise_level
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.projector import Projector
from lightning_vrld.uncertainty.summary import psnr
from tests.builders import ellipse_image, ellipse_sinogram, stored, write_2detect

ANGLES = np.arange(30) * np.pi / 30
HALF_DETAIL = pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The estimate is 1.75 times too high, and is corrected only from 2.",
)


def scan_of(path, **options):
    return ScanDataModule("sinogram", path, **options).tasks[0].scan()


def test_data_exchange_counts_become_attenuation_and_beat_fbp(predict):
    integrals = 0.03 * ellipse_sinogram(64, ANGLES, np.arange(64) - 29.0)
    counts = 50 + np.random.default_rng(0).poisson(5000 * np.exp(-integrals))
    with h5py.File("a.h5", "w") as file:
        file["exchange/data"] = counts[:, None].astype("u2")
        file["exchange/data_dark"] = np.full((3, 1, 64), 50)
        file["exchange/data_white"] = np.full((3, 1, 64), 5050)
        file["exchange/theta"] = np.degrees(ANGLES)
    (task,) = ScanDataModule("sinogram", "a.h5").tasks
    ray_weights = task.scan().ray_weights
    assert ray_weights.max() / ray_weights.min() == pytest.approx(
        np.exp(integrals.max() / 4), rel=0.1
    )
    assert predict("sinogram.yaml", "--data.path=a.h5", "--model.options.calls=50")["psnr"] is None
    truth = torch.from_numpy(0.03 * ellipse_image(64))
    ours, fbp = (
        torch.from_numpy(stored("out", key)["a"][0]) for key in ("reconstruction", "baseline")
    )
    assert psnr(ours, truth) > psnr(fbp, truth) + 4


def test_bare_arrays_and_the_helsinki_struct_give_one_fan_beam_scan():
    values = ellipse_sinogram(48, 2 * ANGLES, np.arange(48) - 23.5, source=100)
    np.save("a.npy", values.astype(">f8"))
    tifffile.imwrite("a.TIF", values)
    scipy.io.savemat("a.mat", {"anything": values})
    parameters = {"distanceSourceOrigin": 50, "distanceSourceDetector": 100, "pixelSizePost": 1.0}
    struct = {"sinogram": values, "parameters": parameters | {"angles": np.degrees(2 * ANGLES)}}
    scipy.io.savemat("own.mat", {"CtDataFull": struct})
    settings = SinogramSettings(arc=360, source_origin=50, source_detector=100)
    own = scan_of("own.mat")
    for name in ("a.npy", "a.TIF", "a.mat"):
        torch.testing.assert_close(scan_of(name, sinogram=settings).guess, own.guess)
    # A pixel is half a unit wide, so attenuation a unit is twice the ellipses' density.
    assert psnr(own.output(own.guess), torch.from_numpy(2 * ellipse_image(48))) > 20


@pytest.mark.parametrize(("number", "shift"), [(2830, 1), (2831, 0), (5521, 1)])
def test_2detect_raw_folders_reproduce_their_published_images(tmp_path, number, shift):
    write_2detect(tmp_path / "raw", tmp_path / "finished", number, shift=shift)
    task = ScanDataModule("sinogram", ["raw", "finished"], image_size=128).tasks[0]
    raw, scan = task.reader.read(0), task.scan()
    assert raw.values.shape == (120, 956)
    positions = (np.arange(956) - 477.5) * 1024 / 956
    exact = 0.002 * ellipse_sinogram(1024, np.radians(raw.angles), positions, raw.source_origin)
    errors = [np.abs(np.roll(raw.values, by, 1) - exact).mean() for by in (-1, 0, 1)]
    assert np.argmin(errors) == 1
    assert psnr(scan.output(scan.guess), scan.target) > 25


def test_deepinv_reads_the_2detect_test_files(tmp_path):
    from deepinv.datasets import DeteCTDataset

    archive = tmp_path / "in/2DeteCT_slices2001-3000"
    write_2detect(archive, archive.with_name(f"{archive.name}_RecSeg"), 3000)
    theirs = DeteCTDataset("in", problem="full")[0]
    image, sinogram = (theirs["x"], theirs["y"]) if isinstance(theirs, dict) else theirs[:2]
    task = ScanDataModule("sinogram", "in", views=2).tasks[0]
    # deepinv flips the detector.
    np.testing.assert_allclose(sinogram.squeeze().flip(-1), task.reader.read(0).values, atol=1e-4)
    np.testing.assert_array_equal(image.squeeze(), task.scan().target)


def test_missing_or_mismatched_geometry_names_its_option(refusal):
    np.save("a.npy", np.ones((40, 30)))
    command = ("predict", "--config=sinogram.yaml", "--data.path=a.npy")
    assert "--data.sinogram.arc" in refusal(*command)
    assert "--data.axes dv" in refusal(
        *command, f"--data.sinogram.angles={json.dumps([*range(30)])}"
    )
    assert not Path("runs").exists()


@pytest.mark.parametrize("source", [np.inf, 128.0])
@pytest.mark.parametrize("share", [0.01, pytest.param(0.2, marks=HALF_DETAIL), 0.5])
def test_fine_detail_does_not_pass_for_noise(source, share):
    angles = np.radians(np.arange(60) * 6.0)
    geometry = Geometry((64, 64), tuple(angles), 64, source=source)
    grains = torch.tensor(ellipse_image(64)) * (torch.rand(64, 64) < 0.1)
    clean = Projector(geometry).forward(grains[None, None])[0].numpy()
    level = share * np.mean(clean**2) ** 0.5
    np.save("a.npy", clean + np.random.default_rng(0).normal(0, level, clean.shape))
    beam = {"source_origin": source, "source_detector": source} if source < np.inf else {}
    settings = SinogramSettings(arc=360, centre=31.5, **beam)
    (task,) = ScanDataModule("sinogram", "a.npy", sinogram=settings).tasks
    scan = task.scan()
    rough = np.hypot(noise_level(np.load("a.npy"), np.ones((60, 64))), 0.005 * level / share)
    assert scan.facts["noise_std"] == pytest.approx(max(level, 0.3 * rough), rel=0.5)
    assert bool(scan.assumed) == (share == 0.01)
