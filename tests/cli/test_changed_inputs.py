"""A run goes on only while all that shaped its results is the same."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest

from lightning_vrld import load_prior
from lightning_vrld.cli import main
from lightning_vrld.io.npy import Npy
from lightning_vrld.priors.weights import save_prior
from tests.builders import PLAIN_FIT, ROOT, WITH_TOY, ellipse_image, write_fastmri
from tests.ct_files import SIZE, exact, write_nxtomo

DIRECT = ("--model.method=direct", "--data.image_size=16", "--output=out")
IMAGES = ("--config=mri.yaml", "--data.coils=2", *DIRECT)


@pytest.mark.usefixtures("forked_methods")
@pytest.mark.parametrize("command", [("predict",), ("compare", "--methods=direct")])
def test_a_corrected_pixel_size_is_noticed_and_a_move_is_not(command, refusal):
    command = (*command, "--config=sinogram.yaml", *DIRECT)
    write_nxtomo("a.nxs", 1)
    assert main([*command, "--data.path=a.nxs"]) == 0
    Path("moved").mkdir()
    shutil.copy("a.nxs", "moved")
    assert main([*command, "--data.path=moved"]) == 0
    write_nxtomo("a.nxs", 1, pixel=(20.0, "um"))
    assert "a, slice 0: detector_pixel" in refusal(*command, "--data.path=a.nxs")


def test_a_corrected_pixel_size_is_noticed_in_a_run_of_format_2(refusal):
    shutil.copytree(ROOT / "tests/stored/version_2", ".", dirs_exist_ok=True)
    with h5py.File("measured/scan.nxs", "a") as file:
        file["entry/instrument/detector/x_pixel_size"][()] = 20.0
    assert "scan, slice 0: its scale" in refusal("predict", "--config=nexus/config.yaml")


def test_a_corrected_scanner_file_beside_a_scan_is_noticed(refusal):
    def write(pixel):
        lines = ("[XTekCT]", "SrcToObject=300", "SrcToDetector=600", f"DetectorPixelSizeX={pixel}")
        lines += (f"DetectorPixelsX={SIZE}", "DetectorPixelsY=1", "AngularStep=6")
        Path("a.xtekct").write_text("\n".join(lines))

    command = ("predict", "--config=sinogram.yaml", "--data.sinogram.arc=360", "--data.path=a.npy")
    np.save("a.npy", exact(np.arange(60) * 6.0, source=1500))
    write(0.4)
    assert main([*command, *DIRECT]) == 0
    write(0.8)
    assert "a, slice 0: detector_pixel" in refusal(*command, *DIRECT)


def test_a_corrected_crop_is_noticed(refusal):
    command = ("predict", "--config=kspace.yaml", "--data.path=a.h5", DIRECT[0], DIRECT[2])
    write_fastmri("a.h5", [ellipse_image(24)], mask=np.ones(28))
    assert main(command) == 0
    write_fastmri("a.h5", [ellipse_image(24)], mask=np.ones(28), claimed=(24, 20))
    assert "a, slice 0: crop" in refusal(*command)


def test_the_same_bytes_in_another_shape_are_noticed(refusal):
    command = ("predict", "--config=ct.yaml", "--data.views=8", "--data.path=a.npy", *DIRECT)
    np.save("a.npy", ellipse_image(24)[:20])
    assert main(command) == 0
    np.save("a.npy", np.load("a.npy").reshape(24, 20))
    assert "other inputs" in refusal(*command)


def test_a_changed_mask_file_is_noticed(refusal):
    np.save("mask.npy", np.arange(16) % 2)
    assert main(["predict", *IMAGES, "--data.mask.file=mask.npy"]) == 0
    np.save("mask.npy", np.arange(16) % 3)
    assert "other inputs" in refusal("predict", *IMAGES, "--data.mask.file=mask.npy")


def test_a_calibration_knows_its_mask_file_by_content(people, refusal):
    options = ("--config=mri.yaml", "--data.image_size=16", "--data.coils=2", "--data.max_slices=2")
    options += (WITH_TOY, "--model.options.calls=2", f"--data.path={people}")
    np.save("mask.npy", np.arange(16) % 2)
    assert main(["calibrate", *options, "--data.mask.file=mask.npy", "--output=fitted"]) == 0
    assert "mask.npy" not in Path("fitted/calibration.json").read_text()
    predict = ("predict", *options, "--model.calibration=fitted")
    Path("mask.npy").rename("moved.npy")
    assert main([*predict, "--data.mask.file=moved.npy"]) == 0
    np.save("mask.npy", np.arange(16) % 3)
    assert "data.mask.file" in refusal(*predict, "--data.mask.file=mask.npy", "--output=other")


def test_training_does_not_go_on_with_other_images(people, refusal):
    command = (*PLAIN_FIT, "--trainer.max_steps=1", f"--data.path={people}", "--output=out")
    assert main(command) == 0
    np.save(people / "a.npy", np.eye(32))
    assert "data.path: their values" in refusal(*command)


def test_an_export_follows_a_corrected_voxel_size_and_a_turned_image_is_refused(refusal):
    def write(*steps):
        image = nibabel.Nifti1Image(ellipse_image(16)[..., None], np.diag([*steps, 1.0]))
        image.to_filename("a.nii")

    write(1, 1, 5)
    assert main(["predict", *IMAGES, "--data.path=a.nii", "--nifti"]) == 0
    write(2, 2, 5)
    assert main(["predict", *IMAGES, "--data.path=a.nii"]) == 0
    assert nibabel.load("out/nifti/a_std.nii.gz").header.get_zooms() == (2, 2, 5)
    write(2, -2, 5)
    assert "a, slice 0: layout" in refusal("predict", *IMAGES, "--data.path=a.nii")


def test_a_priors_changed_description_is_noticed(refusal):
    prior = load_prior(ROOT / "tests/stored/version_2/fit")
    save_prior(prior, Path("mine.safetensors"))
    command = ("predict", *IMAGES, "--model.method=fast", "--model.options.calls=2")
    assert main([*command, "--model.prior=mine.safetensors"]) == 0
    prior.spec = replace(prior.spec, any_orientation=True)
    save_prior(prior, Path("mine.safetensors"))
    assert "any_orientation" in refusal(*command, "--model.prior=mine.safetensors")


@pytest.mark.usefixtures("forked_methods")
def test_a_comparison_notices_that_one_methods_prior_has_changed(refusal):
    settings = '--method_settings={"fast": {"prior": "mine", "options": {"calls": 2}}}'
    shutil.copy(ROOT / "tests/stored/version_1/fit/prior.safetensors", "mine")
    assert main(["compare", *IMAGES, "--methods=fast", settings]) == 0
    shutil.copy(ROOT / "tests/stored/version_2/fit/prior.safetensors", "mine")
    assert "fast failed" in refusal("compare", *IMAGES, "--methods=fast", settings)


@dataclass(frozen=True)
class Record:
    values: np.ndarray
    length: float = 1.0
    inner: "Record | None" = None
    beside: Path | None = None
    assumed: tuple[str, ...] = ()


def test_any_field_of_any_record_counts_and_no_slice_is_read_twice(monkeypatch):
    plain, reads = Record(np.zeros((2, 3), "f4")), []
    np.save("a.npy", np.eye(12))

    def sums(**changes):
        monkeypatch.setattr(Npy, "_read", lambda *_: reads.append(1) or replace(plain, **changes))
        return str(Npy(Path("a.npy")).checksums(0))

    assert sums() == sums(beside=Path("elsewhere"), assumed=("words",))
    assert len(reads) == 2
    others = [{"values": plain.values.T}, {"values": plain.values.view("i4")}, {"length": 2.0}]
    others += [{"inner": plain}, {"inner": replace(plain, length=2.0)}, {}]
    assert len({sums(**changes) for changes in others}) == len(others)


def test_a_change_in_the_rows_that_give_the_axis_is_noticed(refusal):
    command = ("predict", "--config=sinogram.yaml", "--data.path=a.npy", "--data.axes=svd")
    command += ("--data.sinogram.arc=180", "--data.max_slices=1", *DIRECT)
    np.save("a.npy", [exact() / 8, exact(centre=49), exact(centre=49)])
    assert main([*command]) == 0
    np.save("a.npy", [exact() / 8, exact(centre=46), exact(centre=46)])
    assert "a, slice 0: other rows" in refusal(*command)
