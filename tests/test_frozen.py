"""A rebuild must not move results. `frozen.json` holds the scores that they are held to.

A change that is meant to move them writes the file again, with `python -m tests.test_frozen`.
"""

import json
import os
import tempfile

import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio

from lightning_vrld import PosteriorSamplingModule, Runtime, ScanDataModule
from lightning_vrld.io.embedded import embedded
from lightning_vrld.io.images import load_image
from lightning_vrld.mri.coils import birdcage_maps
from tests import ct_files, raw_files
from tests.builders import ROOT

FROZEN = ROOT / "tests/frozen.json"


def coil_images():
    head = load_image(embedded("mri"), 0, 48).numpy()
    head = head / head.max()
    return head, head * birdcage_maps(4, head.shape).numpy() * np.exp(2j * np.linspace(0, 1, 48))


def cartesian():
    head, images = coil_images()
    kspace = raw_files.centred_fft(images, (1, 2)) + raw_files.white(4, 48, 48, std=0.005)
    np.save("a.npy", kspace * np.isin(np.arange(48), [*range(0, 48, 3), *range(19, 29)]))
    return raw_files.tasks_of("a.npy")[0], head


def radial():
    (head, images), spokes = coil_images(), raw_files.radial(24, 48)
    samples = raw_files.exact_samples(images, spokes)
    np.save("a.npy", samples + raw_files.white(*samples.shape, std=0.005))
    np.save("spokes.npy", spokes)
    return raw_files.tasks_of("a.npy", size=48, trajectory="spokes.npy")[0], head


def counts():
    np.save("a.npy", ct_files.counted(ct_files.exact(centre=49.0)[::3]))
    return ct_files.tasks_of("a.npy", arc=180)[0], ct_files.TRUTH


def simulated(scan):
    task = ScanDataModule(scan, None, 48, coils=8, views=24).tasks[0]
    return task, task.scan().target.numpy()


CASES = {
    "Cartesian k-space": (cartesian, {"prior": "mri", "options": {"sigma_max": 2.0}}),
    "radial k-space": (radial, {"prior": "mri", "options": {"sigma_max": 0.5}}),
    "CT counts": (counts, {"prior": "xray"}),
    "simulated MRI": (lambda: simulated("mri"), {}),
    "simulated CT": (lambda: simulated("ct"), {"prior": "xray"}),
    "PnP-DM": (lambda: simulated("mri"), {"method": "pnp_dm", "options": {"rounds": 6}}),
}


def decibels(name):
    """Return the PSNR of a case's image, and the level of its error bar."""
    (task, truth), options = CASES[name][0](), CASES[name][1]
    maps = PosteriorSamplingModule(**options, runtime=Runtime(False)).predict_step(task).maps
    score = peak_signal_noise_ratio(truth, maps["reconstruction"], data_range=np.ptp(truth))
    return [round(float(value), 3) for value in (score, 10 * np.log10(np.mean(maps["std"] ** 2)))]


@pytest.mark.parametrize("name", CASES)
def test_the_image_and_its_error_bar_are_as_they_were(name):
    assert decibels(name) == pytest.approx(json.loads(FROZEN.read_text())[name], abs=0.05)


if __name__ == "__main__":
    os.chdir(tempfile.mkdtemp())
    FROZEN.write_text(json.dumps({name: decibels(name) for name in CASES}, indent=2) + "\n")
