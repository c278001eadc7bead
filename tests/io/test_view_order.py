"""Each view gets its own angle, from the pictures' names or from a table beside them."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from lightning_vrld import InputError
from lightning_vrld.io.angles import read_angles
from tests.ct_files import (
    DEGREES,
    TRUTH,
    discs,
    error,
    exact,
    frames,
    integrals_of,
    noisy,
    scan_of,
    tasks_of,
    write_exchange,
    write_with_nxtomo,
)
from tests.io.reading import sinogram_of

GOLDEN = (np.arange(60) * 111.246 % 180).round(3)
INTERLACED = DEGREES.reshape(15, 4).T.ravel()


def write(pattern, degrees):
    Path("in").mkdir()
    names = [pattern.format(n=n, angle=angle) for n, angle in enumerate(degrees)]
    for name, view in zip(names, noisy(exact(degrees)), strict=True):
        tifffile.imwrite(f"in/{name}", np.stack([view, view]))
    return names


def assert_each_view_has_its_angle(**options):
    raw = integrals_of("in", **options)
    assert abs(raw.values - exact(raw.angles)).max() < 0.1


@pytest.mark.parametrize(
    "pattern",
    ["s17_{angle}_{n:03}.tif", "{n}_{angle:.1f}.tif", "s-{angle:.2f}deg-{n}.tif", "{angle}.tif"],
)
@pytest.mark.parametrize("degrees", [GOLDEN, GOLDEN - 90, INTERLACED + 0.5])
def test_names_that_hold_the_angle_agree_with_a_list_in_either_order(pattern, degrees):
    write(pattern, degrees)
    for arranged in (degrees, np.sort(degrees)):
        np.savetxt("in/angles.txt", arranged)
        raw = sinogram_of("in")
        assert abs(raw.values - exact(raw.angles)).max() < 0.1


@pytest.mark.parametrize("options", [{}, {"arc": 180}, {"angles": GOLDEN.tolist()}])
def test_names_that_hold_a_jumping_angle_need_no_list(options):
    write("s_{angle}_{n}.tif", GOLDEN)
    assert_each_view_has_its_angle(**options)


@pytest.mark.parametrize("line", ["{name},{angle}", "{angle};D:\\scan\\{name}", "{n}\t{angle}"])
def test_a_table_in_another_order_is_matched_by_name_or_by_number(line):
    names = write("p{n:03}.tif", GOLDEN)
    lines = (line.format(n=n, name=names[n], angle=GOLDEN[n]) for n in GOLDEN.argsort())
    Path("in/angles.csv").write_text("\n".join(lines))
    assert_each_view_has_its_angle()


def test_a_list_beside_a_single_file_is_used():
    np.save("rock.npy", noisy(exact(GOLDEN)))
    np.save("pine.npy", noisy(exact()))
    np.savetxt("rock_angles.txt", GOLDEN)
    assert error(tasks_of("rock.npy")[0].scan()) < 0.1
    with pytest.raises(InputError, match="does not give its angles"):
        tasks_of("pine.npy")


@pytest.mark.parametrize("options", [{"arc": 180}, {"angles": np.sort(GOLDEN).tolist()}])
def test_views_that_do_not_follow_their_angles_are_refused(options):
    with pytest.raises(InputError, match=r"do not follow their angles.*sinogram\.check_views"):
        scan_of(noisy(exact(GOLDEN)), **options)
    assert error(scan_of(noisy(exact(GOLDEN)), **options, check_views=False)) > 0.2


@pytest.mark.parametrize(
    ("degrees", "words"),
    [
        (DEGREES.reshape(30, 2).T.ravel(), "they jump"),
        (np.roll(DEGREES, 20), "they jump"),
        (2 * DEGREES, "a full turn"),
    ],
)
def test_passes_that_are_smooth_but_not_the_arc_are_refused(degrees, words):
    with pytest.raises(InputError, match=f"do not follow their angles.*{words}"):
        scan_of(noisy(exact(degrees)), arc=180)


@pytest.mark.parametrize("count", [1, 2, 3, 8, 16])
def test_a_ring_of_wires_in_order_is_not_refused(count):
    turns = np.arange(count) * 2 * np.pi / count
    wires = discs([(0.5, 12 * np.cos(turn), 12 * np.sin(turn), 0.6) for turn in turns])[0]
    assert scan_of(noisy(wires)).facts["centre"] == pytest.approx(31.5, abs=0.5)


@pytest.mark.parametrize("names", [("sample1", "sample2"), ("bone_40kV", "bone_80kV")])
def test_scans_whose_names_differ_in_a_number_stay_apart_with_their_own_flats(names):
    Path("in").mkdir()
    for gain, name in enumerate(names, 1):
        views, flat, _ = frames(2)
        tifffile.imwrite(f"in/{name}_flat_0.tif", gain * (flat - 100))
        for number, view in enumerate(views):
            tifffile.imwrite(f"in/{name}_{number:03}.tif", gain * (view - 100))
    tasks = tasks_of("in", arc=180, rows=0, level_air=False)
    assert [error(task.scan(), TRUTH / 2) < 0.05 for task in tasks] == [True, True]


def test_turns_that_share_one_table_are_one_scan():
    Path("in").mkdir()
    for number, view in enumerate(noisy(exact(INTERLACED))):
        tifffile.imwrite(f"in/turn{number // 15}_{number % 15:03}.tif", np.stack([view, view]))
    np.savetxt("in/angles.txt", INTERLACED)
    assert_each_view_has_its_angle()


def test_letters_in_names_may_stand_for_the_sign_and_the_point():
    for name in write("s_{angle:+.1f}deg.tif", DEGREES - 88.5):
        lettered = name[:-4].translate(str.maketrans("-+.", "mpp"))
        Path("in", name).rename(f"in/{lettered}.tif")
    assert_each_view_has_its_angle()


def test_an_index_that_is_called_an_angle_is_not_one():
    write("angle_{n:04}.tif", DEGREES)
    with pytest.raises(InputError, match="does not give its angles"):
        tasks_of("in")


def test_angles_in_an_array_beside_the_scan_are_no_scan():
    Path("in").mkdir()
    np.save("in/sino.npy", noisy(exact(GOLDEN)))
    np.save("in/angles.npy", GOLDEN)
    assert_each_view_has_its_angle()


@pytest.mark.parametrize("format", ["NXtomo", "Data Exchange"])
def test_angles_that_are_all_the_same_are_asked_for(format):
    views, flat, dark = frames(1)
    if format == "NXtomo":
        write_with_nxtomo("a.h5", [dark, flat, *views], [2, 1] + [0] * 60)
    else:
        write_exchange("a.h5", views, flat[None], degrees=np.full(60, 90.0))
    with pytest.raises(InputError, match=r"angles of a\.h5 are all the same.*sinogram\.arc"):
        tasks_of("a.h5")
    np.testing.assert_array_equal(integrals_of("a.h5", arc=180).angles, DEGREES)


@pytest.mark.parametrize(
    "text",
    [
        "angle,index\n-1.5,0\n0,1\n20,2",
        "index,angle,note\n0,-1.5,\n1,0,\n2,20,",
        'file,theta (deg),note\np0.tif,-1.5,"ok, fine"\np1.tif,0,\np2.tif,20,beam low',
        "Scan 12, 3 views\n\nAngle;Time;Frame\n-1,5;0,1;1\n0;0,7;2\n20;1,2;3\n;;\n",
        "n angle (deg) time\n1 -1.5 4.1\n2 0 4.9\n3 20 5.2",
        "Projections\tFrames\n3\t1\nProjection\tAngle(deg)\tTime(s)\n1\t-1.5\t1\n2\t0\t3\n3\t20\t6",
        "Proj\tAngle(deg)\n1: -1.5\n2: 0\n3: 20",
        ",angle_index,angle\n0,0,-1.5\n1,1,0\n2,2,20",
        "angle\n-1,5\n0\n20,0",
        ",0\n0,-1.5\n1,0\n2,20",
        "set angle,read angle\n-1.51,-1.5\n0.02,0\n20,20",
        "angle [mdeg]\n-1500\n0\n20000",
        "0.000e+00 -1.500e+00\n1.000e+00 0.000e+00\n2.000e+00 2.000e+01",
        "-1.5,a.tif\n0,b.tif\n20,c.tif",
        "-1.5°,\n0°,\n20°,",
    ],
)
def test_tables_of_angles_as_people_write_them(text):
    Path("a.csv").write_text(text, "utf-8")
    assert read_angles(Path("a.csv")).angles.tolist() == [-1.5, 0, 20]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("index,angle\n0,\n1,\n2,", "line 2, has no angle"),
        ("index,angle\n0,0\n1,\n2,3", "line 3, has no angle"),
        ("0,\n1,\n2,", "which of its columns"),
        ("0,1.5,7.2\n1,3,7.9\n2,4.5,8.1", "which of its columns"),
        ("frame,temperature (deg C),position\n0,20.1,0\n1,20.4,3\n2,20.2,6", "which of its"),
        ("".join(f"{n},{0.3 * n}\n" for n in range(180)), "which of its columns"),
    ],
)
def test_a_table_with_no_sure_column_of_angles_is_refused(text, words):
    Path("a.csv").write_text(text)
    with pytest.raises(InputError, match=rf"a\.csv.*{words}"):
        read_angles(Path("a.csv"))


@given(
    st.lists(st.integers(-3600, 3600), min_size=3, max_size=9, unique=True),
    st.permutations(["frame", "angle", "file", "note", "time"]),
    st.sampled_from(",;\t"),
)
def test_the_headed_column_is_read_wherever_it_stands(tenths, heading, delimiter):
    rows = [
        {"frame": n, "angle": tenth / 10, "file": f"{n}.tif", "note": "", "time": 0.3 * n}
        for n, tenth in enumerate(tenths)
    ]
    lines = [heading, *([str(row[name]) for name in heading] for row in rows)]
    Path("a.csv").write_text("\n".join(map(delimiter.join, lines)))
    assert read_angles(Path("a.csv")).angles.tolist() == [row["angle"] for row in rows]


def test_the_headings_unit_wins_over_the_span():
    turns = np.arange(60) * 111.246
    write("p{n}.tif", turns)
    np.savetxt("in/angles.csv", np.radians(turns), header="angle_rad", comments="")
    assert_each_view_has_its_angle()


@pytest.mark.parametrize("views", [20, 30, 45])
def test_sparse_views_in_a_wrong_order_are_refused(views):
    values = noisy(exact(np.arange(views) * 360 / views))
    assert scan_of(values, arc=360).flags == ()
    for seed in range(3):
        with pytest.raises(InputError, match="do not follow their angles"):
            scan_of(np.random.default_rng(seed).permutation(values), arc=360)


@pytest.mark.parametrize("pins", [4, 6, 8])
def test_sparse_views_of_a_ring_of_pins_are_in_order(pins):
    places = 22 * np.exp(2j * np.pi * np.arange(pins) / pins)
    integrals, _ = discs([(0.05, place.real, place.imag, 5) for place in places])
    assert scan_of(noisy(integrals[::2])).flags == ()


def test_half_a_turn_that_is_called_a_whole_one_is_refused():
    with pytest.raises(InputError, match="as after half a turn"):
        scan_of(noisy(exact(centre=49.8)), arc=360)


SMALL = pytest.mark.xfail(
    strict=True,
    raises=pytest.fail.Exception,
    reason="The moments of a small, symmetric object hold too little of its change to be tested.",
)


@pytest.mark.parametrize(("arm", "radius"), [pytest.param(14, 7, marks=SMALL), (18, 11)])
def test_two_interlaced_passes_in_the_order_of_their_angles_are_refused(arm, radius):
    values, _ = discs([(0.02, 0, 0, 12), (0.02, arm, 0, radius), (0.02, -arm, 0, radius)])
    with pytest.raises(InputError, match="do not follow their angles"):
        scan_of(noisy(np.r_[values[::2], values[1::2]]))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("step", [2, 3])
def test_a_few_pins_from_sparse_views_keep_their_axis(seed, step):
    places = np.random.default_rng(seed).uniform(-55, 55, (4, 2))
    values, _ = discs([(0.1, x, y, 3) for x, y in places], 192, centre=97.8)
    scan = scan_of(noisy(values[::step]), angles=DEGREES[::step].tolist())
    assert scan.facts["centre"] == pytest.approx(97.8, abs=0.2)


def test_on_a_fine_half_turn_the_edges_overrule_a_mass_that_uneven_air_misleads():
    degrees, columns = np.arange(360) / 2, np.arange(1200)
    values = exact(degrees, 1200, 603.0, size=960) / 10 + 0.04 * np.exp(
        -(((columns - 760) / 120) ** 2)
    )
    np.save("a.npy", noisy(values))  # Its centre of mass is 2.4 columns off.
    (task,) = tasks_of("a.npy", arc=180, remove_stripes=False)
    assert task.measurement.calibration.axis.column == pytest.approx(603, abs=1)
