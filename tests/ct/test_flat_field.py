"""Flats and darks give the true line integrals, wherever they lie and however they were exposed."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from lightning_vrld import InputError
from lightning_vrld.cli import main
from tests.ct_files import (
    DEGREES,
    error,
    exact,
    integrals_of,
    tasks_of,
    write_exchange,
    write_with_nxtomo,
)

ROWS = 3
BEAM = 4000 * (1 + 0.3 * np.cos(np.arange(96) / 3)) * np.ones((ROWS, 1))


def exposed(transmission, seconds=1.0, seed=0):
    """Return counts (frames, rows, detectors), from a camera with an offset and a dark current."""
    mean = seconds * (BEAM * transmission[:, None] + 100)
    return (np.random.default_rng(seed).poisson(mean) + 300).astype(np.uint16)


def fields(transmission, seconds=1.0, count=8):
    return exposed(np.full((count, 96), transmission), seconds, seed=1)


VIEWS, FLATS, DARKS = exposed(np.exp(-exact())), fields(1.0), fields(0.0)


def assert_true(raw):
    """Neither an offset nor a pattern is left, beyond what the fields' own noise explains."""
    misses = (raw.values - exact()).mean(0)
    assert abs(misses.mean()) < 0.005
    assert abs(misses).max() < 0.04


def nexus(path, views=(), flats=(), darks=(), seconds=None):
    keys = np.repeat([2, 1, 0], [len(darks), len(flats), len(views)])
    times = None if seconds is None else np.array(seconds)[keys]
    write_with_nxtomo(path, [*darks, *flats, *views], keys, DEGREES if len(views) else None, times)


def hdf5(path, mode="w", **datasets):
    with h5py.File(path, mode) as file:
        for name, values in datasets.items():
            file[name.replace("__", "/")] = values


def exchange(**more):
    hdf5("in/scan.h5", exchange__data=VIEWS, exchange__theta=DEGREES, **more)


def pictures(pattern, frames):
    for number, frame in enumerate(frames):
        Path(pattern).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(frame).save(pattern.format(number))


def in_nexus_files(scan="scan", flats="flats", darks="darks"):
    nexus(f"in/{scan}.nxs", VIEWS)
    nexus(f"in/{flats}.nxs", flats=FLATS)
    nexus(f"in/{darks}.nxs", darks=DARKS)


def in_other_groups():
    nexus("in/scan.nxs", VIEWS)
    groups = {"bright_field": FLATS, "dark_field": DARKS}
    hdf5("in/scan.nxs", "a", **{f"entry/instrument/{n}/data": v for n, v in groups.items()})


def in_another_entry():
    nexus("in/scan.nxs", VIEWS)
    nexus("fields.nxs", flats=FLATS, darks=DARKS)
    with h5py.File("in/scan.nxs", "a") as file, h5py.File("fields.nxs") as other:
        other.copy("entry/instrument/detector", file.create_group("before/instrument"))


def reduced_as_at_esrf():
    nexus("in/scan.nx", VIEWS)
    hdf5("in/scan_flats.hdf5", entry__flats__1=FLATS.mean(0))
    hdf5("in/scan_darks.hdf5", entry__darks__0=DARKS.mean(0))


def as_tiff_stacks():
    for name, frames in {"projections": VIEWS, "flats": FLATS, "darks": DARKS}.items():
        tifffile.imwrite(f"in/{name}.tif", frames, photometric="minisblack")


def as_arrays():
    for name, frames in {"rock": VIEWS, "rock_flat": FLATS, "rock_dark": DARKS.mean(0)}.items():
        np.save(f"in/{name}.npy", frames)


def as_png():
    for name, frames in {"view": VIEWS, "flat": FLATS, "dark": DARKS}.items():
        pictures(f"in/{name}_{{}}.png", frames)
    pictures("in/rec/slice_{}.png", np.zeros((6, 96, 96), np.uint8))


STACK = {"axes": "vsd", "arc": 180}
LEVEL = {"process/acquisition/dark_fields/dark_field_value": [400.0]}
PLACES = {
    "NXtomo": (lambda: nexus("in/scan.nxs", VIEWS, FLATS, DARKS), {}),
    "NeXus files": (in_nexus_files, {}),
    "numbered NeXus files": (lambda: in_nexus_files("1203", "1201", "1202"), {}),
    "other groups": (in_other_groups, {}),
    "another entry": (in_another_entry, {}),
    "reduced": (reduced_as_at_esrf, {}),
    "a dark level": (lambda: exchange(exchange__data_white=FLATS, **LEVEL), {}),
    "a blank dark": (
        lambda: exchange(exchange__data_white=FLATS, exchange__data_dark=0 * DARKS[:1], **LEVEL),
        {},
    ),
    "a given level": (lambda: exchange(exchange__data_white=FLATS), {"darks": 400}),
    "pictures beside": (
        lambda: [exchange(), pictures("in/flats/{}.tif", FLATS), pictures("in/dark{}.tif", DARKS)],
        {},
    ),
    "TIFF stacks": (as_tiff_stacks, STACK),
    "arrays": (as_arrays, STACK),
    "an archive": (lambda: np.savez("in/a.npz", proj=VIEWS, flat=FLATS, dark=DARKS), STACK),
    "MATLAB": (
        lambda: scipy.io.savemat("in/a.mat", {"proj": VIEWS, "ff": FLATS, "df": DARKS}),
        STACK,
    ),
    "PNG": (as_png, {"arc": 180}),
    "among the views": (
        lambda: pictures("in/p_{}.tif", [*DARKS, *FLATS, *VIEWS, *FLATS]),
        {"arc": 180},
    ),
    "other words": (
        lambda: [exchange(), pictures("in/I0/{}.tif", FLATS), pictures("in/bg_{}.tif", DARKS)],
        {},
    ),
    "deeper": (
        lambda: [
            pictures("in/proj/{}.tif", VIEWS),
            pictures("in/flats/before/{}.tif", FLATS),
            pictures("in/calibration/offset_{}.tif", DARKS),
        ],
        {"arc": 180},
    ),
    "by exposure": (
        lambda: [
            pictures("in/p_50ms_{}.tif", VIEWS),
            pictures("in/flat_50ms_{}.tif", FLATS),
            pictures("in/dark_50ms_{}.tif", DARKS),
            pictures("in/dark_5ms_{}.tif", fields(0.0, 0.1)),
        ],
        {"arc": 180},
    ),
    "other axes": (
        lambda: scipy.io.savemat(
            "in/a.mat", {"proj": VIEWS.transpose(1, 2, 0), "flat": FLATS.T, "dark": 400}
        ),
        {"axes": "sdv", "arc": 180},
    ),
    "keys that are all 0": (
        lambda: write_with_nxtomo(
            "in/a.nx", [*DARKS, *FLATS, *VIEWS], [0] * 76, np.pad(DEGREES, (16, 0))
        ),
        {},
    ),
    "named by options": (
        lambda: [exchange(), nexus("x.nxs", VIEWS, FLATS), pictures("y/{}.tif", DARKS)],
        {"flats": "x.nxs", "darks": "y"},
    ),
}


@pytest.fixture(autouse=True)
def _folder(_isolated):
    Path("in").mkdir()


@pytest.mark.parametrize("name", PLACES)
def test_fields_are_found_and_are_no_scans_themselves(name):
    write, options = PLACES[name]
    write()
    assert len(tasks_of("in", **options)) == ROWS
    assert_true(integrals_of("in", **options))


def test_each_scan_in_a_folder_takes_the_fields_that_share_its_name():
    for number, gain in ((7, 1), (8, 3)):
        nexus(f"in/scan_{number}.nxs", VIEWS * gain)
        nexus(f"in/scan_{number}_flats.nxs", flats=FLATS * gain)
        nexus(f"in/darks_{number}.nxs", darks=DARKS * gain)
    for number in (7, 8):
        assert_true(integrals_of(f"in/scan_{number}.nxs"))


def test_of_several_nameless_files_of_flats_one_must_be_chosen():
    in_nexus_files("1203", "1201", "1202")
    nexus("in/1190.nxs", flats=FLATS // 2)
    with pytest.raises(InputError, match=r"several files.*--data\.sinogram\.flats"):
        tasks_of("in/1203.nxs")
    assert_true(integrals_of("in/1203.nxs", flats="in/1201.nxs"))


def test_another_sample_is_never_a_field_whatever_its_name():
    for name in ("oak", "oak_dark", "white_oak", "flatworm"):
        np.save(f"in/{name}.npy", VIEWS[:, 0] - 400 + 0 * BEAM[0])
    tasks = tasks_of("in", arc=180, intensities=True, photons=4000)
    assert len(tasks) == 4
    assert not any("the darks" in " ".join(task.scan().assumed) for task in tasks)


@pytest.mark.parametrize("other", ["white_oak", "dark_oak", "ref_oak", "reference"])
def test_nor_is_another_samples_folder(other):
    pictures("in/oak/p_{}.tif", VIEWS)
    pictures(f"in/{other}/p_{{}}.tif", VIEWS[::-1] // 2)
    pictures("in/flat_{}.tif", FLATS)
    pictures("in/dark_{}.tif", DARKS)
    assert_true(integrals_of("in/oak", arc=180))
    if other == "reference":  # Named as flats are, it is not taken for a scan unless it is given.
        with pytest.raises(InputError, match="in/reference"):
            tasks_of("in", arc=180)
    else:
        assert len(tasks_of("in", arc=180)) == 2 * ROWS


@pytest.mark.parametrize(
    ("flats", "darks", "words"),
    [("flood", DARKS, "no flats under a known name"), ("flat", 8 * DARKS, "brighter than its")],
)
def test_darks_that_do_not_add_up_are_refused(flats, darks, words):
    exchange()
    pictures(f"in/{flats}_{{}}.tif", FLATS)
    pictures("in/dark_{}.tif", darks)
    with pytest.raises(InputError, match=words):
        tasks_of("in/scan.h5")


def test_line_integrals_ignore_a_placeholder_of_ones_and_a_reference_image():
    write_exchange("in/a.h5", exact()[:, None], np.ones((1, 1, 96)))
    np.savez("in/b.npz", sinogram=exact(), angles=DEGREES, ref=np.eye(96) + 2)
    assert [error(task.scan()) < 0.075 for task in tasks_of("in")] == [True, True]


def test_views_that_are_corrected_already_ignore_the_flats_beside_them():
    as_arrays()
    np.save("in/rock.npy", exact()[:, None].repeat(ROWS, 1).astype(float))
    assert_true(integrals_of("in/rock.npy", **STACK))


def test_corrected_counts_do_not_get_the_pattern_of_the_flats_beside_them():
    ray_weights = np.random.default_rng(0).normal(1, 0.08, 96)
    pictures("in/flat_{}.tif", exposed(np.tile(ray_weights, (8, 1)), 8))
    pictures("in/p_{}.tif", (50000 * np.exp(-exact()))[:, None].repeat(ROWS, 1).astype("u2"))
    assert_true(integrals_of("in", arc=180))


def test_counts_that_wrapped_in_signed_integers_are_unwrapped():
    stored = [(10 * frames).astype(np.int16) for frames in (VIEWS, FLATS, DARKS)]
    assert stored[0].min() < 0
    nexus("a.nxs", *stored)
    assert_true(integrals_of("a.nxs"))


def test_a_blank_white_field_stands_for_the_stored_level():
    counts = 4000 * np.exp(-exact()[:, None, 30:66])  # No air shows the level.
    write_exchange("a.h5", counts, np.zeros((1, 1, 36), "u2"))
    hdf5("a.h5", "a", **{"process/acquisition/flat_fields/flat_field_value": [4000]})
    np.testing.assert_allclose(integrals_of("a.h5").values, exact()[:, 30:66], atol=1e-5)


def test_a_blank_white_field_with_no_level_leaves_the_air_to_give_it():
    write_exchange("a.h5", 4000 * np.exp(-exact()[:, None]), np.zeros((1, 1, 96), "u2"))
    assert error(tasks_of("a.h5")[0].scan()) < 0.075


@pytest.mark.parametrize("seconds", [0.25, 4])
def test_flats_of_another_exposure_are_scaled_after_their_own_dark_is_taken_off(seconds):
    frames = [*DARKS, *fields(0.0, seconds), *fields(1.0, seconds, 32), *VIEWS]
    keys, times = np.repeat([[2, 2, 1, 0], [1, seconds, seconds, 1]], [8, 8, 32, 60], 1)
    write_with_nxtomo("a.nxs", frames, keys.astype(int), DEGREES, times)
    assert_true(integrals_of("a.nxs"))


@pytest.mark.parametrize(("switch", "gain"), [("Different", 3), ("Same", 1)])
def test_data_exchange_says_whether_flats_had_their_own_exposure(switch, gain):
    flats = {"different_flat_exposure": switch, "flat_exposure_time": [0.3]}
    exchange(
        exchange__data_white=400 + gain * (FLATS - 400.0),
        measurement__instrument__detector__exposure_time=[0.1],
        **{f"process/acquisition/flat_fields/{name}": value for name, value in flats.items()},
        **LEVEL,
    )
    assert_true(integrals_of("in"))


@pytest.mark.parametrize("gain", [0.2, 10])
def test_the_air_shows_an_exposure_that_no_file_records(gain):
    exchange(exchange__data_white=400 + gain * (FLATS - 400.0), **LEVEL)
    found = error(tasks_of("in")[0].scan())
    exchange(exchange__data_white=FLATS, **LEVEL)
    assert found < 1.02 * error(tasks_of("in")[0].scan())


def test_flats_from_before_and_after_follow_a_beam_that_fades():
    views = exposed(np.exp(-exact()) * np.linspace(1, 0.7, 60)[:, None])
    keys = np.repeat([2, 1, 0, 1], [8, 8, 60, 8])
    write_with_nxtomo("a.nxs", [*DARKS, *FLATS, *views, *fields(0.7)], keys, DEGREES)
    assert abs((integrals_of("a.nxs").values - exact()).mean(1)).max() < 0.02


def spoilt(frames, *bad):
    return np.array([*bad, *frames[len(bad) :]])


ZINGER = np.where(np.arange(96) == 40, 60000, FLATS[0]).astype(np.uint16)
BAD_FRAMES = {
    "the shutter was closed": (spoilt(FLATS, DARKS[0], DARKS[1]), DARKS),
    "it was mostly closed": (np.concatenate([DARKS, DARKS, FLATS]), DARKS),
    "it was half open": (spoilt(FLATS, fields(0.5)[0]), DARKS),
    "the sample was still in": (spoilt(FLATS, *VIEWS[:2]), DARKS),
    "it was mostly in": (np.concatenate([VIEWS[:12], FLATS]), DARKS),
    "a saturated flat": (spoilt(FLATS, np.full_like(FLATS[0], 65535)), DARKS),
    "a zinger": (spoilt(FLATS, ZINGER), DARKS),
    "a lit dark": (FLATS, spoilt(DARKS, FLATS[0])),
    "one of two darks is lit": (FLATS, spoilt(DARKS[:2], VIEWS[0])),
    "dropped frames": (spoilt(FLATS, 0 * FLATS[0]), spoilt(DARKS, 0 * DARKS[0])),
    "mostly dropped": (FLATS, np.concatenate([0 * DARKS, DARKS[:6]])),
    "NaN": (spoilt(FLATS, np.nan * FLATS[0]), spoilt(DARKS, np.nan * DARKS[0])),
}


@pytest.mark.parametrize("name", BAD_FRAMES)
def test_bad_frames_are_left_out(name):
    exchange(exchange__data_white=BAD_FRAMES[name][0], exchange__data_dark=BAD_FRAMES[name][1])
    raw = integrals_of("in")
    assert_true(raw)
    assert ("were bad" in " ".join(raw.assumed)) == (name != "a zinger")


@pytest.mark.parametrize("count", [1, 2, 3, 8])
def test_sound_frames_give_their_plain_mean(count):
    exchange(exchange__data_white=FLATS[:count], exchange__data_dark=DARKS[:count])
    raw, (flat, dark) = integrals_of("in"), (f[:count, 0].mean(0) for f in (FLATS, DARKS))
    np.testing.assert_allclose(raw.values, -np.log((VIEWS[:, 0] - dark) / (flat - dark)), atol=1e-5)
    assert raw.assumed == ()


def test_flats_with_no_beam_in_any_are_refused():
    exchange(exchange__data_white=DARKS[::-1], exchange__data_dark=DARKS)
    with pytest.raises(InputError, match=r"no beam.*--data\.sinogram\.flats"):
        tasks_of("in")


def test_views_taken_while_the_beam_was_off_get_no_weight():
    views = VIEWS.copy()
    views[[17, 18, 40]] = DARKS[:3]
    nexus("a.nxs", views, FLATS, DARKS)
    scan = tasks_of("a.nxs")[0].scan()
    assert (scan.ray_weights == 0).all(1).nonzero()[:, 0].tolist() == [17, 18, 40]
    assert error(scan) < 0.12


@pytest.mark.parametrize("name", ["missing.tif", "small.tif"])
def test_flats_that_are_named_must_exist_and_fit(name):
    exchange()
    tifffile.imwrite("small.tif", FLATS[0, :2])
    with pytest.raises(InputError, match=rf"(?=.*{name})(?=.*data\.sinogram\.flats)"):
        tasks_of("in", flats=name)


def test_a_run_does_not_go_on_once_the_flats_beside_it_have_changed(refusal):
    as_arrays()
    command = ["predict", "--config=sinogram.yaml", "--data.path=in/rock.npy", "--data.axes=vsd"]
    command += ["--data.sinogram.arc=180", "--data.sinogram.darks=400", "--output=out"]
    command += ["--model.method=direct", "--data.max_slices=1"]
    assert main(command) == 0
    np.save("in/rock_flat.npy", 2 * FLATS)
    assert "other inputs" in refusal(*command)


@pytest.mark.parametrize(("shift", "seconds"), [(0, 1), (0, 0.5), (30, 1), (60, 1)])
def test_flats_that_all_hold_the_sample_are_refused(shift, seconds):
    shadow = np.pad(exact()[0], (shift, 0))[:96]
    flats = exposed(np.tile(np.exp(-shadow), (8, 1)), seconds, seed=1)
    write_exchange("a.h5", VIEWS, flats)
    with pytest.raises(InputError, match=r"flats with a shadow.*data\.sinogram\.flats"):
        tasks_of("a.h5", darks=400)
    assert len(tasks_of("a.h5", darks=400, check_views=False)) == ROWS


@pytest.mark.parametrize("centre", [None, 12, 83])
@pytest.mark.parametrize("gain", [0.5, 1, 2])
def test_a_beam_that_is_dim_at_the_ends_is_no_shadow(centre, gain):
    degrees, beam = np.arange(120) * 3.0, np.exp(-(np.linspace(-1.2, 1.2, 96) ** 2))
    views = np.random.default_rng(0).poisson(
        2e4 * gain * beam * np.exp(-exact(degrees, 96, centre) / 3)
    )
    write_exchange("a.h5", views[:, None], 2e4 * beam[None, None], degrees)
    assert len(tasks_of("a.h5", level_air=True)) == 1


@pytest.mark.parametrize("corrected", [False, True])
def test_another_scans_fields_are_never_borrowed(corrected):
    views = (5e4 * np.exp(-exact()))[:, None] * np.ones((ROWS, 1)) if corrected else VIEWS - 400.0
    for name in "bc":
        write_exchange(f"{name}.h5", VIEWS, FLATS)
        with h5py.File(f"{name}.h5", "a") as file:
            file["exchange/data_dark"] = DARKS
    write_exchange("a.h5", views.round(), 0 * FLATS if corrected else FLATS - 400)
    assert_true(integrals_of("a.h5"))


def test_flats_that_are_all_saturated_are_refused():
    write_exchange("a.h5", VIEWS, (16.0 * FLATS).clip(max=65535))
    with pytest.raises(InputError, match=r"all saturated.*data\.sinogram\.flats"):
        tasks_of("a.h5")


def test_dim_flats_are_refused_where_no_air_tells_their_exposure():
    cut = np.s_[..., 30:66]
    write_exchange("a.h5", VIEWS[cut], fields(1.0, 0.3)[cut])
    with pytest.raises(InputError, match="brighter than its flats"):
        tasks_of("a.h5", darks=300)


def test_the_noise_of_a_dim_beam_spoils_no_flat():
    random = np.random.default_rng(0)
    views = random.poisson(300 * np.exp(-exact() / 10))[:, None]
    write_exchange("a.h5", views, random.poisson(300, (40, 1, 96)))
    assert "bad" not in " ".join(integrals_of("a.h5").assumed)
