"""Files and problems with known contents, built to the published layouts."""

import atexit
import csv
import math
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pydicom
import tifffile
import torch

from lightning_vrld import KspaceSettings, MaskSettings, PosteriorSamplingModule, ScanDataModule
from lightning_vrld.config.training import NetworkSpec
from lightning_vrld.core.grids import to_images, to_kspace
from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.priors.closed_form import GaussianMixture
from lightning_vrld.priors.network import ScoreNetwork
from lightning_vrld.priors.weights import save_prior

ROOT = Path(__file__).parents[1]

TINY = [
    *("fit", "--config=score.yaml", "--model.network.widths=[8,16]", "--data.image_size=32"),
    *("--data.crop_size=16", "--data.batch_size=2", "--data.steps_per_epoch=5"),
]
"""A `fit` that takes a moment."""
PLAIN_FIT = [*TINY, "--model.network.form=plain"]
"""One that takes half as long, for tests in which the network plays no part."""


def _write_toy():
    """Write a network that is nearly the denoiser of a white Gaussian. Forks find it written."""
    if "TEST_TOY" not in os.environ:
        os.environ["TEST_TOY"] = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, os.environ["TEST_TOY"], ignore_errors=True)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            network = ScoreNetwork(NetworkSpec(widths=[8], form="plain", any_orientation=True))
            torch.nn.init.normal_(network.unet.conv_out.weight, std=0.01)
        save_prior(network, Path(os.environ["TEST_TOY"], "toy.safetensors"))
    return str(Path(os.environ["TEST_TOY"], "toy.safetensors"))


TOY = _write_toy()
"""A prior for tests that do not judge the image. A bundled one takes ten times as long a call."""
WITH_TOY = f"--model.prior={TOY}"
UNCHECKED = "--model.holdout=false"
"""For tests of the image alone, which the check of the error bar leaves as it is."""

HEADER = """<?xml version="1.0" encoding="utf-8"?>
<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>
<encodedSpace><matrixSize><x>{0}</x><y>{1}</y><z>1</z></matrixSize></encodedSpace>
<reconSpace><matrixSize><x>{2}</x><y>{3}</y><z>1</z></matrixSize>
<fieldOfView_mm><x>220</x><y>220</y><z>5</z></fieldOfView_mm></reconSpace>
<encodingLimits><kspace_encoding_step_1><minimum>0</minimum><maximum>{5}</maximum>
<center>{4}</center></kspace_encoding_step_1></encodingLimits>
</encoding></ismrmrdHeader>"""

ELLIPSES = [(1.0, 0.1, -0.05, 0.6, 0.45), (0.8, 0.3, 0.15, 0.15, 0.2), (-0.5, -0.2, -0.2, 0.2, 0.1)]
"""Density, centre (x, y) and half axes, on an image that spans [-1, 1] with y up."""


def start(*arguments, launcher=(), **options):
    """Start a command in a real process."""
    command = [sys.executable, *launcher, "-m", "lightning_vrld", *map(str, arguments)]
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    return subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True, **options)


def finish(process):
    """Wait for a process that must succeed, and return what it printed."""
    printed = process.communicate(timeout=300)[1]
    assert process.returncode == 0, printed
    return printed


def stored(folder, key="reconstruction"):
    """Return a map of each results file, by name."""
    maps = {}
    for path in sorted(Path(folder).glob("reconstructions/*.h5")):
        with h5py.File(path) as file:
            maps[path.stem] = file[key][()]
    return maps


def rows(folder="out"):
    """Return the rows of a run's `metrics.csv`."""
    return list(csv.DictReader(Path(folder, "metrics.csv").read_text().splitlines()))


def coil_kspace(image, coils=4, shape=None, noise=0.002, seed=0):
    """Return noisy k-space (coils, H, W) of an image with a smooth phase, padded to `shape`."""
    shape = shape or image.shape
    margins = [
        ((big - n) // 2, big - n - (big - n) // 2)
        for big, n in zip(shape, image.shape, strict=True)
    ]
    phase = torch.exp(1j * torch.linspace(0, 2, shape[1]))
    signal = birdcage_maps(coils, shape) * phase * torch.from_numpy(np.pad(image, margins))
    random = torch.Generator().manual_seed(seed)
    white = torch.view_as_complex(torch.randn(*signal.shape, 2, generator=random))
    return (to_kspace(signal) + noise * white).cfloat().numpy()


def write_fastmri(
    path, images, coils=4, width=None, padding=2, mask=None, claimed=None, scale=1e-4
):
    """Write a volume with an oversampled readout and padded columns. A mask makes a test file."""
    height, breadth = images[0].shape
    width = width or breadth + 4
    kspace = scale * np.stack(
        [coil_kspace(im, coils, (2 * height, width), seed=i) for i, im in enumerate(images)]
    )
    kspace[..., :padding] = kspace[..., width - padding :] = 0
    centred = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (2, 3)), norm="ortho"), (2, 3))
    left = (width - breadth) // 2
    target = np.linalg.norm(centred, axis=1)[:, height // 2 :, left:][:, :height, :breadth]
    limits = (width // 2 - padding, width - 2 * padding - 1)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        header = HEADER.format(2 * height, width, *(claimed or (height, breadth)), *limits)
        file["ismrmrd_header"] = header.encode()
        file.attrs.update(acquisition="AXT2", patient_id=Path(path).stem)
        if mask is None:
            file["reconstruction_rss"] = target.astype(np.float32)
            if coils == 1:
                file["reconstruction_esc"] = target.astype(np.float32)
            file.attrs.update(max=target.max(), norm=np.linalg.norm(target))
        else:
            kspace, file["mask"] = kspace * mask, mask.astype(np.float32)
            file.attrs.update(acceleration=2, num_low_frequency=8)
        file["kspace"] = (kspace[:, 0] if coils == 1 else kspace).astype(np.complex64)
    return target


def write_cfl(path, kspace):
    """Write k-space (coils, H, W) as BART does."""
    array = np.moveaxis(kspace, 0, -1)[None]
    Path(path).with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.T.astype("<c8").tofile(path)


def write_dicom(path, values, photometric="MONOCHROME2", compress=None, **tags):
    """Write 16-bit values (H, W) as a DICOM image."""
    image = pydicom.Dataset()
    image.file_meta = pydicom.dataset.FileMetaDataset()
    image.SOPClassUID = pydicom.uid.MRImageStorage
    image.set_pixel_data(values.astype(np.uint16), photometric, 16)
    image.update(tags)
    if compress:
        image.compress(compress)
    image.save_as(path, enforce_file_format=True)


def ellipse_image(size):
    """Rasterise the ellipses (size, size), with smooth edges."""
    axis = (np.arange(4 * size) + 0.5) / (2 * size) - 1
    fine = sum(
        value * (((axis - x) / a) ** 2 + ((-axis[:, None] - y) / b) ** 2 <= 1)
        for value, x, y, a, b in ELLIPSES
    )
    return fine.reshape(size, 4, size, 4).mean((1, 3)).astype(np.float32)


def ellipse_sinogram(size, angles, positions, source=math.inf):
    """Return the ellipses' exact line integrals, in pixels, for rays at `positions` on the axis."""
    theta, offset = np.asarray(angles)[:, None], np.asarray(positions)
    # A fan's ray is a parallel ray that is tilted, and closer to the axis.
    tilt = np.arctan(offset / source)
    theta, distance = theta - tilt, offset * np.cos(tilt) / (size / 2)
    total = 0
    for value, x, y, a, b in ELLIPSES:
        reach = (a * np.cos(theta)) ** 2 + (b * np.sin(theta)) ** 2
        miss = distance - x * np.cos(theta) - y * np.sin(theta)
        total += 2 * value * a * b * np.sqrt((reach - miss**2).clip(0)) / reach
    return (total * size / 2).astype(np.float32)


def write_2detect(raw, finished, number, views=120, shift=0):
    """Write a slice's mode 2 folders, with fewer views than a real one and ellipses of 0.002."""
    unit = 956 * 0.1496 * 431.019989 / 529.000488 / 1024
    positions = (np.arange(1912) - 955.5 - 2 * shift) * 1024 / 1912
    angles = np.linspace(0, math.tau, views + 1)
    integrals = 0.002 * ellipse_sinogram(1024, angles, positions, 431.019989 / unit)
    dark, flat = np.full((1, 1912), 100), np.full((1, 1912), 20_100)
    counts = 100 + np.random.default_rng(number).poisson(20_000 * np.exp(-integrals))
    files = {"sinogram": counts, "dark": dark, "flat1": flat - 50, "flat2": flat + 50}
    for root in (raw, finished):
        (root / f"slice{number:05d}" / "mode2").mkdir(parents=True, exist_ok=True)
    for name, values in files.items():
        tifffile.imwrite(raw / f"slice{number:05d}/mode2/{name}.tif", values.astype(np.uint16))
    published = 0.002 * np.roll(ellipse_image(1024), (1, 1), (0, 1))  # Cropped a pixel off centre.
    tifffile.imwrite(finished / f"slice{number:05d}/mode2/reconstruction.tif", published)
    tifffile.imwrite(finished / f"slice{number:05d}/mode2/segmentation.tif", np.ones((8, 8), "u1"))


def smooth_gaussian(side, spread=0.3):
    """Return a Gaussian prior on images (side, side) whose spectrum falls as a picture's does."""
    grid = torch.cartesian_prod(torch.arange(side), torch.arange(side)).float()
    covariance = spread**2 * torch.exp(-torch.cdist(grid, grid) / (side / 2))
    return GaussianMixture(torch.ones(1), torch.zeros(1, side * side), covariance[None])


def dense(forward, shape):
    """Return the real matrix of a linear map of images of this shape."""
    rows = forward(torch.eye(math.prod(shape)).view(-1, *shape))
    return (torch.view_as_real(rows) if rows.is_complex() else rows).flatten(1).T


def kspace_scan(path, mask=MaskSettings("none"), **options):  # noqa: B008
    """Return the scan of a file's first slice, with these `data.kspace` options."""
    settings = KspaceSettings(**options)
    return ScanDataModule("kspace", str(path), mask=mask, kspace=settings).tasks[0].scan()


def reconstruct(path, mask=MaskSettings("none"), prior="mri", calls=16, **options):  # noqa: B008
    """Return the result of a file's first slice of k-space."""
    data = ScanDataModule("kspace", str(path), mask=mask, kspace=KspaceSettings(**options))
    return PosteriorSamplingModule(prior, options={"calls": calls}).predict_step(data.tasks[0])


def folded(kspace, side, axis=-1):
    """Return the k-space of a narrower field of view, into which the object folds over."""
    images = to_images(torch.from_numpy(kspace)).movedim(axis, 0)
    places = (torch.arange(len(images)) - len(images) // 2 + side // 2) % side
    narrow = images.new_zeros(side, *images.shape[1:]).index_add_(0, places, images)
    return to_kspace(narrow.movedim(0, axis)).numpy()
