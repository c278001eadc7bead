import numpy as np
import pytest
import scipy.ndimage
import torch

from lightning_vrld import MaskSettings, PosteriorSamplingModule, Runtime, ScanDataModule
from lightning_vrld.mri.imaginary import WithImaginaryPart
from tests.builders import UNCHECKED, coil_kspace, stored


@pytest.mark.parametrize("prior", ["brain", "mri"])
def test_phase_at_the_scalp_leaves_no_ghost(head, predict, prior):
    image = np.pad(head(56), 4)
    outline = scipy.ndimage.binary_fill_holes(image > 0.12)
    scalp = outline & ~scipy.ndimage.binary_erosion(outline, iterations=3)
    errors = []
    for phase in (0, 2):
        np.save("a.npy", coil_kspace(image * np.exp(1j * phase * scalp), 8))
        mask = ("--data.mask.kind=equispaced", "--data.mask.acceleration=3")
        options = ("--data.path=a.npy", *mask, "--model.options.calls=32", "--overwrite")
        predict("kspace.yaml", *options, UNCHECKED, f"--model.prior={prior}")
        errors.append((stored("out")["a"][0] - image)[outline & ~scalp].std())
    assert errors[1] < 2 * errors[0]


def test_the_imaginary_part_is_kept_where_it_is_large_and_smoothed_elsewhere():
    clean = torch.zeros(1, 2, 63, 80)
    clean[:, 1, :, :20] = torch.randn(63, 20)
    denoised = WithImaginaryPart(lambda x, _: x)(clean + 0.1 * torch.randn_like(clean), 0.1)
    error = (denoised - clean)[0, 1]
    assert float(error[:, 2:18].std()) == pytest.approx(0.1, rel=0.15)  # A Wiener filter's error.
    assert error[:, 30:70].std() < 0.04


def test_the_complex_prior_serves_real_images_nearly_as_well_as_a_real_prior():
    task = ScanDataModule("mri", None, 64, coils=4, mask=MaskSettings("radial", 4)).tasks[0]
    mri, brain = (
        PosteriorSamplingModule(prior, options={"calls": 16}, runtime=Runtime(False))
        .predict_step(task)
        .row["psnr"]
        for prior in ("mri", "brain")
    )
    assert mri > brain - 0.2
