"""A beam's geometry, from a scanner's settings or from NXtomo, and the rows that are a fan."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from lightning_vrld import InputError
from lightning_vrld.cli import main
from tests.ct_files import (
    DEGREES,
    TRUTH,
    counted,
    densities,
    error,
    exact,
    frames,
    noisy,
    scan_of,
    tasks_of,
    write_with_nxtomo,
)
from tests.io.reading import sinogram_of

TURN = np.arange(90) * 4.0
# Pixels of 0.05 mm at the axis, with the source 150 of them away.
FAN = {"source_origin": 7.5, "source_detector": 30, "detector_pixel": 0.2}
SETTINGS = {
    "rod_.log": "[System]\nCamera Pixel Size (um)=100\n[Acquisition]\nNumber Of Rows=  21\n"
    "Number of Columns= 96\nCamera binning=2x2\nOptical Axis (line)= 10\n"
    "Object to Source (mm)=7.500\nCamera to Source (mm)=30.0\nImage Pixel Size (um)= 50.00\n"
    "Reference Intensity=20000\nRotation Step (deg)=4.000\nScanning Trajectory=ROUND\n",
    "rod.xtekct": "[XTekCT]\nSrcToObject=7.5\nSrcToDetector=30\nDetectorPixelsX=96\n"
    "DetectorPixelsY=21\nDetectorPixelSizeX=0.2\nWhiteLevel=20000.0\nAngularStep=4\n",
    "rod.pca": "[Geometry]\nFDD=30.0\nFOD=7.5\nVoxelSizeX=0.05\ncy=10.0\n[CT]\nNumberImages=90\n"
    "RotationSector=360.0\n[CalibValue]\nNumberImages=18\n[Image]\nDimX=96\nDimY=21\n",
}


def write(name, text=None, sense=1):
    Path("in").mkdir()
    for number, view in enumerate(counted(exact(sense * TURN, source=150))):
        tifffile.imwrite(f"in/rod_{number:04}.tif", np.tile(view, (21, 1)))
    tifffile.imwrite("in/rod_arc.tif", np.ones((5, 7), "u2"))
    Path("in", name).write_text(SETTINGS[name] if text is None else text, newline="\r\n")


@pytest.mark.parametrize(("name", "sense"), [*((name, 1) for name in SETTINGS), ("rod.pca", -1)])
def test_a_scanners_settings_give_the_central_slice_per_millimetre(name, sense):
    write(name, sense=sense)
    with pytest.raises(InputError, match=r"cone-beam.*--data\.sinogram\.rows 10\b"):
        tasks_of("in")
    (task,) = tasks_of("in", rows=10)
    assert error(task.scan(), unit=0.05) < 0.075
    assert ("negated" in " ".join(task.scan().assumed)) == (sense < 0)


def test_a_row_far_from_the_central_plane_is_refused():
    write("notes.txt", "")
    Path("in/rod_arc.tif").unlink()
    for row in (0, 7, 13, [10, 14]):
        with pytest.raises(InputError, match=r"central slice.*rows 10\..*central_row"):
            tasks_of("in", rows=row, arc=360, **FAN)
    assert len(tasks_of("in", rows=7, central_row=7.5, arc=360, **FAN)) == 1


def test_skyscan_counts_the_line_of_its_optical_axis_from_the_bottom():
    write("rod_.log", SETTINGS["rod_.log"].replace("(line)= 10", "(line)= 15"))
    with pytest.raises(InputError, match=r"--data\.sinogram\.rows 5\b"):
        tasks_of("in", rows=10)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("rod_.log", SETTINGS["rod_.log"].replace("Columns= 96", "Columns= 192")),
        ("scan settings.txt", 'SOD : "7.5"\nSDD : "30"'),
        ("geometry.json", '{"source_to_object_mm": 7.5, "source_to_detector_mm": 30}'),
    ],
)
def test_settings_that_are_not_understood_never_leave_a_parallel_beam(name, text):
    write(name, text)
    Path("in/rod_arc.tif").unlink()
    with pytest.raises(InputError, match=rf"{name} shows a cone-beam scan.*source_origin"):
        tasks_of("in", rows=10, arc=360)
    assert error(tasks_of("in", rows=10, arc=360, **FAN)[0].scan(), unit=0.05) < 0.075


@pytest.mark.parametrize(("name", "is_used"), [("io_0.tif", True), ("rod_bright_80kV.tif", False)])
def test_plain_flats_are_applied_but_a_scanners_own_calibration_is_not(name, is_used):
    write("rod.pca")
    tifffile.imwrite(f"in/{name}", np.full((21, 96), 20000, "u2"))
    assert (name in " ".join(sinogram_of("in").assumed)) == is_used


def test_a_scanners_folder_may_hold_connected_scans_and_their_reconstructions():
    Path("in/rec").mkdir(parents=True)
    for name in ("rod~00", "rod~01", "rec/rod~00_rec"):
        Path(f"in/{name}.log").write_text(SETTINGS["rod_.log"])
        for number, view in enumerate(counted(exact(TURN, source=150))):
            tifffile.imwrite(f"in/{name}{number:04}.tif", np.tile(view, (21, 1)))
    errors = [error(task.scan(), unit=0.05) for task in tasks_of("in", rows=10)]
    assert len(errors) == 2
    assert max(errors) < 0.075


def test_a_helical_scan_is_refused():
    write("rod_.log", SETTINGS["rod_.log"].replace("ROUND", "SPIRAL"))
    with pytest.raises(InputError, match="helical"):
        tasks_of("in", rows=10)


def test_a_missing_picture_does_not_turn_the_later_ones():
    write("rod.xtekct")
    for number in range(30, 34):
        Path(f"in/rod_{number:04}.tif").unlink()
    assert error(tasks_of("in", rows=10)[0].scan(), unit=0.05) < 0.09


def test_a_run_does_not_go_on_once_its_scanners_settings_are_corrected(refusal):
    write("rod.xtekct")
    command = ["predict", "--config=sinogram.yaml", "--data.path=in", "--data.sinogram.rows=10"]
    assert main([*command, "--model.method=direct", "--output=out"]) == 0
    Path("in/rod.xtekct").write_text(SETTINGS["rod.xtekct"].replace("7.5", "7.9"))
    assert "source_origin" in refusal(*command, "--model.method=direct", "--output=out")


@pytest.mark.parametrize(("arc", "bound"), [(196, 0.1), (230, 0.085), (360, 0.085)])
def test_a_fan_that_turns_the_other_way_is_not_doubled(arc, bound):
    values = noisy(exact(-np.arange(90) * arc / 90, centre=50.0, source=150))
    assert error(scan_of(values, arc=arc, **FAN), unit=0.05) < bound


@pytest.mark.parametrize("source", [150, -300])
def test_a_fan_with_no_distances_is_not_taken_for_a_parallel_beam(source):
    values = noisy(exact(TURN, centre=49.0, source=source))
    with pytest.raises(InputError, match=r"looks like a fan.*source_origin"):
        scan_of(values, arc=360)
    assert scan_of(values, arc=360, check_views=False).geometry.source == np.inf


@pytest.mark.parametrize(
    "lengths",
    [
        {"detector_x_pixel_size": 2},
        {"detector_x_pixel_size": 20, "sample_x_pixel_size": 2},
        {"sample_x_pixel_size": 2, "source_distance": -1e6, "detector_distance": 3e6},
        {"detector_x_pixel_size": 8, "source_distance": -1e6, "detector_distance": 3e6},
    ],
)
def test_nxtomos_pixel_size_at_the_sample_wins_over_the_detectors(lengths):
    views, flat, dark = frames(1)
    write_with_nxtomo("a.nx", [dark, flat, *views], [2, 1] + [0] * 60, DEGREES, **lengths)
    assert error(tasks_of("a.nx")[0].scan(), TRUTH * densities(1), unit=0.002) < 0.075
