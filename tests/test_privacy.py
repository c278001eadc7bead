"""Nothing that is stored says who was scanned."""

import gzip
import hashlib
import json
import os
from pathlib import Path

import numpy as np
import pytest

from lightning_vrld.cli import main
from lightning_vrld.io.dicom import Dicom
from lightning_vrld.io.formats import open_files
from lightning_vrld.train.splits import open_splits
from tests.builders import PLAIN_FIT, WITH_TOY, ellipse_image, write_dicom, write_fastmri

IDS = [f"MRN{number:05d}" for number in range(4711, 4731)]
QUICK = ("--config=mri.yaml", "--data.image_size=16", "--data.coils=2", "--model.options.calls=2")
QUICK += (WITH_TOY,)


def traces(folder, secrets):
    """List the files that hold a secret, or the start of a usual hash of one."""
    needles = [secret.encode() for secret in secrets]
    for kind in ("md5", "sha1", "sha256"):
        needles += [hashlib.new(kind, s.encode()).hexdigest()[:12].encode() for s in secrets]
    found = []
    for path in filter(Path.is_file, Path(folder).rglob("*")):
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        if any(needle in content + os.fsencode(path) for needle in needles):
            found.append(path)
    return found


def write_people(write, suffix):
    """Write 100 files, in which each person's are spread over the folder."""
    Path("Jane_Doe").mkdir()
    for number in range(100):
        write(f"Jane_Doe/{IDS[number % 20]}x{number}{suffix}", IDS[number * 7 % 20])


def dicom(path, subject):
    write_dicom(path, 100 * ellipse_image(12), PatientID=subject)


def fastmri(path, subject):
    write_fastmri(f"{subject}.h5", [ellipse_image(12)], coils=1)
    Path(f"{subject}.h5").rename(path)


@pytest.mark.parametrize(("write", "suffix"), [(dicom, ".dcm"), (fastmri, ".h5")])
def test_the_cache_names_nobody_and_still_divides_nobody(write, suffix):
    write_people(write, suffix)
    first = open_splits("Jane_Doe")
    (cache,) = Path(".cache/lightning_vrld").iterdir()
    assert not traces(".cache", [*IDS, "Jane_Doe"])
    assert cache.stat().st_mode & 0o077 == 0
    write(f"Jane_Doe/0{suffix}", first[1][0].header.subject)  # A new file of somebody known.
    for _ in range(2):
        training, validation = (
            {r.header.subject for r in part} for part in open_splits("Jane_Doe")
        )
        assert (len(training), len(validation), training | validation) == (18, 2, set(IDS))


def test_a_cached_folder_opens_one_file_of_each_person(monkeypatch):
    write_people(dicom, ".dcm")
    first = [reader.header for reader in open_files([Path("Jane_Doe")], "images")]
    probes, probe = [], Dicom._probe
    monkeypatch.setattr(Dicom, "_probe", lambda self: probes.append(1) or probe(self))
    assert [reader.header for reader in open_files([Path("Jane_Doe")], "images")] == first
    assert len(probes) == len(IDS)


def test_the_caches_of_earlier_releases_are_cleared():
    folder = Path(".cache/lightning_vrld")
    folder.mkdir(parents=True)
    for name in ("headers-1-0a.json", "headers-2-0b.json", ".headers-2-0c.json.partial", "other"):
        (folder / name).write_text(IDS[0])
    np.save("a.npy", np.eye(12))
    open_files([Path("a.npy")], "images")
    assert [path.name for path in folder.iterdir()] == ["other"]


def test_no_output_holds_a_patients_tags_and_calibration_scans_are_still_known(capsys):
    Path("in").mkdir()
    for number, subject in enumerate(IDS[:3]):
        tags = {"PatientID": subject, "PatientName": "Doe^Jane", "PatientBirthDate": "19710203"}
        write_dicom(f"in/{'abc'[number]}.dcm", 100 * np.rot90(ellipse_image(16), number), **tags)
    data = ("--data.path=in", "--data.max_slices=2")
    assert main(["calibrate", *QUICK, *data, "--nifti", "--output=out/calibrate"]) == 0
    assert main([*PLAIN_FIT, data[0], "--trainer.max_steps=5", "--output=out/fit"]) == 0
    assert not traces("out", [*IDS, "Doe^Jane", "19710203"])
    coverage = json.loads(Path("out/calibrate/calibration.json").read_text())["held_out_coverage"]
    assert list(coverage) == ["1", "2"]
    Path("in/a.dcm").rename("in/renamed.dcm")
    for name, is_known in (("renamed", True), ("c", False)):
        options = (f"--data.path=in/{name}.dcm", "--model.calibration=out/calibrate")
        capsys.readouterr()
        assert main(["predict", *QUICK, *options, f"--output={name}"]) == 0
        assert ("were calibrated on" in capsys.readouterr().err) == is_known
