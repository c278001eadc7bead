"""The rotation axis, and objects that reach past the detector."""

import math

import numpy as np
import pytest

from lightning_vrld import PosteriorSamplingModule
from tests.builders import ellipse_image
from tests.ct_files import DENSITY, counted, error, exact, noisy, scan_of, tasks_of, write_exchange

FAN = {"source_origin": 200, "source_detector": 300, "detector_pixel": 1.5}


@pytest.mark.parametrize("centre", [41.3, 52.8])
@pytest.mark.parametrize(
    ("arc", "source", "size"),
    [(180, math.inf, 96), (180, math.inf, 220), (360, math.inf, 220), (270, math.inf, 96)]
    + [(arc, 200, size) for arc, size in ((360, 96), (360, 220), (230, 96))],
)
def test_the_axis_is_found_and_said(arc, source, size, centre):
    values = noisy(exact(np.arange(90) * arc / 90, 96, centre, source, size) * 96 / size)
    scan = scan_of(values, arc=arc, **(FAN if source == 200 else {}))
    assert scan.facts["centre"] == pytest.approx(centre, abs=0.3)
    assert f"found at column {scan.facts['centre']:.2f}" in scan.said


def test_a_given_axis_is_kept():
    assert scan_of(noisy(exact(centre=52.0)), centre=45).facts["centre"] == 45


@pytest.mark.parametrize(("where", "width"), [(83, 3.0), (75, 8.0)])
def test_uneven_air_does_not_lead_the_axis_astray(where, width):
    haze = 0.2 * np.exp(-(((np.arange(96) - where) / width) ** 2))
    scan = scan_of(noisy(exact(np.arange(180.0), centre=45.0) + haze))
    assert scan.facts["centre"] == pytest.approx(45.0, abs=0.3)


@pytest.mark.parametrize("settings", [{"arc": 20}, {"arc": 60, **FAN}])
def test_an_axis_that_the_views_do_not_show_is_the_middle(settings):
    source = settings.get("source_origin", math.inf)
    scan = scan_of(
        noisy(exact(np.arange(40) * settings["arc"] / 40, source=source), 2000), **settings
    )
    assert scan.facts["centre"] == 47.5
    assert "taken to be at the middle" in scan.said


def test_a_scan_has_one_axis_however_faint_some_rows_are():
    rows = exact(centre=53.0)[:, None] * np.array([0.01, 1, 0, 0.03])[:, None]
    write_exchange("a.h5", counted(rows))
    centres = {task.scan().facts["centre"] for task in tasks_of("a.h5")}
    assert list(centres) == [pytest.approx(53.0, abs=0.1)]


def test_sinograms_of_different_scans_in_one_array_keep_their_own_axes():
    np.save("a.npy", noisy(np.stack([exact(centre=centre) for centre in (43.0, 52.0)])))
    centres = [task.scan().facts["centre"] for task in tasks_of("a.npy", arc=180)]
    assert centres == pytest.approx([43, 52], abs=0.1)


@pytest.mark.parametrize("centre", [7.7, 47.3])
@pytest.mark.parametrize("source", [math.inf, 200])
def test_a_half_acquisition_shows_the_whole_object(centre, source):
    values = noisy(exact(np.arange(121) * 360 / 121, 56, centre, source))
    settings = {"arc": 360, **(FAN if source == 200 else {})}
    scan = scan_of(values, **settings)
    assert scan.facts["centre"] == pytest.approx(centre, abs=0.3)
    assert error(scan) < 0.075
    assert "half acquisition" in scan.said
    assert scan_of(values, widen=False, **settings).guess.shape == (56, 56)


def test_truncation_is_modelled_and_what_bias_is_left_is_in_the_error_bar():
    np.save("a.npy", noisy(exact(detectors=32)))
    truth, model = DENSITY * ellipse_image(96)[32:64, 32:64], PosteriorSamplingModule("xray")
    wide, narrow = (
        model.predict_step(tasks_of("a.npy", arc=180, widen=on)[0]) for on in (True, False)
    )
    inside = np.hypot(*np.ogrid[-15.5:16, -15.5:16]) < 14
    errors = [(result.maps["reconstruction"] - truth)[inside] for result in (wide, narrow)]
    assert abs(errors[0].mean()) < 0.1 * DENSITY < 0.5 * errors[1].mean()
    std, spread = (np.sqrt(np.mean(wide.maps[key][inside] ** 2)) for key in ("std", "spread"))
    assert spread < np.sqrt(np.mean(errors[0] ** 2)) < std < 0.3 * DENSITY
    assert ["truncated" in result.row["assumed"] for result in (wide, narrow)] == [True, False]


def test_an_image_smaller_than_the_object_is_a_crop_of_the_whole():
    scan = scan_of(noisy(exact()), size=32, image_pixel=1.0)
    assert scan.output(scan.guess).shape == (32, 32)
    assert scan.geometry.shape[0] >= 62
    assert "wider than the image" in scan.said


def test_an_object_that_only_grazes_one_end_of_a_full_turn_keeps_the_images_size():
    scan = scan_of(noisy(exact(np.arange(120) * 3.0, 68, 29.0)), arc=360)
    assert error(scan, DENSITY * ellipse_image(96)[14:82, 14:82]) < 0.075
    assert scan.bias is None


@pytest.mark.parametrize("angles", [(270 + np.arange(60) * 3.0) % 360, np.arange(60) * 111.246])
def test_angles_may_wrap_or_span_many_turns(angles):
    scan = scan_of(noisy(exact(angles, centre=52.8)), angles=angles.tolist())
    assert scan.facts["centre"] == pytest.approx(52.8, abs=0.15)
