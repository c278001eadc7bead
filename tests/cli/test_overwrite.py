"""A run deletes and replaces only what runs wrote."""

import shutil
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
import pytest
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from lightning_vrld.cli import main
from lightning_vrld.paper import inverse
from lightning_vrld.paper.arms import Findings
from tests.builders import (
    PLAIN_FIT,
    ROOT,
    WITH_TOY,
    ellipse_image,
    finish,
    stored,
    write_dicom,
)
from tests.forked import Forked

QUICK = ("--config=mri.yaml", "--data.image_size=16", "--data.coils=2", "--model.options.calls=2")
QUICK += (WITH_TOY,)
MINE = (
    *("figures/mine_001.png", "figures/a_007.png", "figures/paper/a_000.png", "notes.txt"),
    *("reconstructions/a_copy.h5", "incomplete/x.h5", "checkpoints/best.ckpt", ".state/notes.txt"),
    *("nifti/a_mask.nii.gz", "nifti/a_copy_reconstruction.nii.gz", "tensorboard/notes.txt"),
    *("methods/mine.yaml", "methods/direct/figures/mine_000.png", "methods/old/summary.json"),
    "nifti/a_2_std.nii.gz",
)


def files(folder="out"):
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def add_mine(folder="out"):
    """Put the user's files among a run's, as copies of its own where it has any."""
    before = files(folder)
    for name in MINE:
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        like = (content for other, content in before.items() if other.endswith(path.suffix))
        path.write_bytes(next(like, b"mine"))
    with SummaryWriter(f"{folder}/tensorboard") as writer:
        writer.add_scalar("my/score", 1.0)
    return {name: content for name, content in files(folder).items() if name not in before}


def names(found):
    """Leave out what differs between the names of two runs' logs."""
    return sorted(name.partition(".tfevents")[0] for name in found)


@cache
def names_in_a_new_folder(*command):
    assert main([*command, "--output=new"]) == 0
    return names(files("new"))


def assert_as_new(command, mine, folder="out"):
    """See that overwriting leaves the user's files, and else just what a new folder gets."""
    assert main([*command, f"--output={folder}", "--overwrite"]) == 0
    found = files(folder)
    assert {name: found.get(name) for name in mine} == mine
    assert names(found.keys() - mine.keys()) == names_in_a_new_folder(*command)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (("predict", "--nifti"), ("predict",)),
        (("calibrate", "--nifti"), ("calibrate",)),
        (("tune", "--trials=2"), ("tune", "--trials=1")),
        (("predict",), ("tune", "--trials=1")),
    ],
)
def test_the_users_files_survive_and_none_of_the_earlier_runs_do(people, first, second):
    options = (*QUICK, f"--data.path={people}")
    assert main([*first, *options, "--data.max_slices=3", "--output=out"]) == 0
    assert_as_new([*second, *options, "--data.max_slices=2"], add_mine())


@pytest.mark.parametrize(
    "command",
    [(*PLAIN_FIT, "--trainer.max_steps=2"), ("experiment", "inverse")],
    ids=["fit", "experiment"],
)
@pytest.mark.parametrize("is_listed", [True, False])
def test_the_other_commands_spare_the_users_files_too(command, is_listed, monkeypatch):
    findings = Findings([{"arm": "sgld"}], {}, {"fisher_information": Figure()})
    monkeypatch.setattr(inverse, "study", lambda **_: findings)
    assert main([*command, "--output=out"]) == 0
    if not is_listed:
        as_format_2("out")
    assert_as_new(command, add_mine())


def as_format_2(folder):
    Path(folder, ".lightning_vrld.files.json").unlink(missing_ok=True)
    for path in Path(folder).glob("tensorboard/*.lightning_vrld"):
        path.rename(path.with_suffix(""))


@pytest.mark.parametrize(
    "run",
    [
        *(f"version_1_runs/{name}" for name in ("mri", "stopped")),
        *(f"version_2/{name}" for name in ("mri", "nexus", "stopped")),
    ],
)
def test_a_folder_with_no_list_of_its_files_is_cleared_as_well(run):
    shutil.copytree(ROOT / "tests/stored" / run, "out")
    assert_as_new(["predict", *QUICK], add_mine())


@pytest.mark.usefixtures("forked_methods")
def test_a_comparison_clears_the_runs_of_its_methods():
    shutil.copytree(ROOT / "tests/stored/version_2/compare", "out")
    shutil.copytree("out/methods/direct", "copy")
    mine = add_mine()
    shutil.copytree("copy", "out/methods/copy")
    mine |= {f"methods/copy/{name}": content for name, content in files("copy").items()}
    assert main(["compare", *QUICK, "--methods=direct", "--output=out", "--overwrite"]) == 0
    assert list(stored("out/methods/direct")) == ["embedded_mri"]
    assert main(["predict", *QUICK, "--output=out", "--overwrite"]) == 0
    found = files()
    assert {name: found.get(name) for name in mine} == mine
    assert not [
        name for name in found.keys() - mine.keys() if "table" in name or "direct/r" in name
    ]


def test_an_old_export_of_a_dicom_series_is_known_by_its_folder():
    Path("in/knee").mkdir(parents=True)
    for number in range(2):
        place = {"ImagePositionPatient": [0, 0, number], "SeriesInstanceUID": "1.2"}
        write_dicom(f"in/knee/{number}.dcm", 100 * ellipse_image(16) + number, **place)
    assert main(["predict", *QUICK, "--data.path=in", "--nifti", "--output=out"]) == 0
    assert Path("out/nifti/knee_std.nii.gz").exists()
    as_format_2("out")
    nibabel.Nifti1Image(np.ones((2, 2, 2), "f4"), np.eye(4)).to_filename(
        "out/nifti/knee_lower.nii.gz"
    )
    assert_as_new(
        ["predict", *QUICK], {"nifti/knee_lower.nii.gz": files()["nifti/knee_lower.nii.gz"]}
    )


def test_what_a_kill_leaves_is_cleared(people, stop_at):
    stop_at(1, "predict", *QUICK, f"--data.path={people}", "--output=out")
    for name in ("figures/.a_000.png.partial", ".state/slices/.0.safetensors.partial"):
        Path("out", name).parent.mkdir(exist_ok=True)
        Path("out", name).write_bytes(b"half")
    assert_as_new(["predict", *QUICK], add_mine())


def test_the_files_of_other_ranks_are_cleared(people):
    ranks = ("--trainer.accelerator=cpu", "--trainer.devices=2", "--data.max_slices=2")
    finish(Forked("predict", *QUICK, *ranks, f"--data.path={people}", "--output=out"))
    assert Path("out/tensorboard/rank1").is_dir()
    assert_as_new(["predict", *QUICK], add_mine())


def test_a_linked_folder_stays_linked(people):
    assert main(["predict", *QUICK, f"--data.path={people / 'a.npy'}", "--output=out"]) == 0
    Path("out/reconstructions").rename("big_disk")
    Path("out/reconstructions").symlink_to("../big_disk")
    Path("big_disk/mine.h5").touch()
    assert main(["predict", *QUICK, "--output=out", "--overwrite"]) == 0
    assert sorted(files("big_disk")) == ["embedded_mri.h5", "mine.h5"]


@pytest.mark.parametrize(
    "name", ["reconstructions/b.h5", "figures/b_000.png", "nifti/b_std.nii.gz"]
)
def test_a_users_file_under_a_results_name_is_not_replaced(people, refusal, name):
    command = ("predict", *QUICK, "--nifti", "--output=out", "--overwrite")
    assert main([*command, f"--data.path={people / 'a.npy'}"]) == 0
    Path("out", name).write_bytes(b"mine")
    assert f"would replace out/{name}" in refusal(*command, f"--data.path={people / 'b.npy'}")
    assert files()[name] == b"mine"


def test_trained_weights_are_lost_to_no_other_run(refusal):
    fit = (*PLAIN_FIT, "--trainer.max_steps=2", "--output=out")
    assert main(fit) == 0
    weights = files()["prior.safetensors"]
    assert "which this run reads" in refusal(*fit, "--model.start=out", "--overwrite")
    shutil.rmtree("out/checkpoints")
    assert "other settings" in refusal(*fit, "--data.vary=0.5")
    assert main(["predict", *QUICK, "--model.prior=out", "--output=out", "--overwrite"]) == 0
    assert files()["prior.safetensors"] == weights
