"""NeXus files and folders of projections."""

import os
import shutil
from collections import Counter
from pathlib import Path

import h5py
import hdf5plugin
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile

from lightning_vrld import InputError, ScanDataModule
from lightning_vrld.cli import main
from lightning_vrld.io import projections
from lightning_vrld.io.angles import read_angles
from tests.builders import rows, write_2detect
from tests.ct_files import (
    DEGREES,
    TRUTH,
    counted,
    densities,
    error,
    exact,
    frames,
    integrals_of,
    noisy,
    tasks_of,
    write_exchange,
    write_nxtomo,
    write_projections,
)

FAN = {"source_origin": 200, "source_detector": 300, "detector_pixel": 1.5}
NESTED = ("raw/p_{:04d}.tiff", "flat_0001.tiff", "dark_0001.tiff")
LAYOUTS = {
    "NXtomo": lambda: write_nxtomo("in/a.nxs"),
    "linked": lambda: write_nxtomo("in/a.nxs", linked="a/frames.h5"),
    "gzip": lambda: write_nxtomo("in/a.h5", chunks=(7, 2, 50), compression="gzip"),
    "Blosc": lambda: write_nxtomo("in/a.nx", chunks=(1, 5, 96), **hdf5plugin.Blosc()),
    "pictures": lambda: write_projections("in"),
    "nested": lambda: write_projections("in", names=NESTED, compression="zlib", rowsperstrip=2),
    "folders": lambda: write_projections("in", names=("t/{}.tif", "flats/1.tif", "darks/1.tif")),
    "flatworm": lambda: write_projections(
        "in", names=("flatworm{}.tif", "flatworm_flat.tif", "flatworm_dark.tif"), byteorder=">"
    ),
    "tiled": lambda: write_projections("in", tile=(16, 16)),
}


@pytest.fixture(autouse=True)
def _folder(_isolated):
    Path("in").mkdir()


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_line_integrals(name):
    LAYOUTS[name]()
    views, flat, dark = (part.astype(float) for part in frames())
    tasks = tasks_of("in")
    assert len(tasks) == 5
    for row in (0, 3):
        raw = tasks[row].measurement.corrected(row)
        expected = -np.log((views - dark) / (flat - dark))[:, row]
        np.testing.assert_allclose(raw.values, expected, atol=1e-5)
        np.testing.assert_allclose(raw.angles, DEGREES, atol=1e-9)


def test_nexus_gives_attenuation_a_millimetre():
    write_nxtomo("a.nxs")
    assert error(tasks_of("a.nxs")[3].scan(), TRUTH * densities(5)[3], unit=0.002) < 0.075


def test_a_scan_with_no_nxtomo_entry_is_found_by_its_keys_beside_broken_links():
    write_nxtomo("a.nxs")
    with h5py.File("a.nxs", "a") as file:
        del file["entry/definition"]
        file["entry/data/temperature"] = h5py.ExternalLink("gone.h5", "/a")
        file["entry/data/theta_set"] = h5py.ExternalLink("gone.h5", "/b")
        file["entry/instrument/stage_theta/value"] = np.degrees(file["entry/sample/rotation_angle"])
        del file["entry/sample"]
    raw = tasks_of("a.nxs")[0].reader.read(0)
    np.testing.assert_allclose(raw.angles, DEGREES)
    assert raw.assumed == ("the angles are from entry/instrument/stage_theta/value",)


def test_a_scanned_sinogram_in_any_order_of_angles():
    order = np.random.default_rng(0).permutation(60)
    with h5py.File("a.nxs", "w") as file:
        file.create_group("entry").attrs["NX_class"] = "NXentry"
        data = file.create_group("entry/data")
        data.attrs.update(NX_class="NXdata", signal="counts")
        data["counts"], data["theta"] = counted(exact())[order] / 4e3, DEGREES[order]
        data["x"] = 3 + 0.5 * np.arange(96)
        data["x"].attrs["units"] = "microns"
    assert error(tasks_of("a.nxs")[0].scan(), unit=0.0005) < 0.075


@pytest.mark.parametrize("virtual", [False, True])
def test_frames_in_a_missing_file_are_named_and_never_zeros(virtual):
    write_nxtomo("in/a.nxs", linked="frames.h5")
    if virtual:
        with h5py.File("in/a.nxs", "a") as file:
            layout = h5py.VirtualLayout((65, 5, 96), "u2")
            layout[:] = h5py.VirtualSource("frames.h5", "frames", (65, 5, 96))
            del file["entry/instrument/detector/data"]
            file["entry/instrument/detector"].create_virtual_dataset("data", layout)
    assert error(tasks_of("in")[3].scan(), TRUTH * densities(5)[3], unit=0.002) < 0.075
    Path("in/frames.h5").unlink()
    with pytest.raises(InputError, match=r"a\.nxs links to 'frames\.h5', which is missing"):
        tasks_of("in")


def test_of_two_scans_in_a_file_one_must_be_chosen():
    write_nxtomo("a.nx", 3, entry="entry0")
    write_nxtomo("a.nx", 4, entry="entry1", mode="a")
    with pytest.raises(InputError, match=r"several scans\. Set --data\.key.*entry1"):
        tasks_of("a.nx")
    assert len(tasks_of("a.nx", key="entry1")) == 4


@pytest.mark.parametrize("asked", [None, [20, 22]])
def test_no_chunk_is_decompressed_twice_or_for_rows_that_were_not_asked_for(asked, monkeypatch):
    write_nxtomo("a.nxs", 32, chunks=(5, 8, 96), compression="gzip")
    reads, get = Counter(), h5py.Dataset.__getitem__
    chunks = np.arange(65)[:, None] // 5 * 4 + np.arange(32) // 8

    def counting(data, where):
        if data.ndim == 3:
            reads.update(np.unique(chunks[where]).tolist())
        return get(data, where)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    tasks = tasks_of("a.nxs", rows=asked)
    tasks[1].scan()
    assert reads == Counter(np.unique(chunks[:, 20:23] if asked else chunks).tolist())


def test_a_data_exchange_files_dark_fields_are_taken_off():
    share = np.exp(-exact())[:, None]
    write_exchange("a.h5", 3000 + 5000 * share, np.full((1, 1, 96), 8000.0))
    with h5py.File("a.h5", "a") as file:
        file["exchange/data_dark"] = np.array([2900.0, 3100.0]).repeat(96).reshape(2, 1, 96)
    np.testing.assert_allclose(integrals_of("a.h5").values, exact(), atol=1e-5)


@pytest.mark.parametrize(("unit", "last", "degrees"), [("rad", 8.0, 458.366), ("deg", 5.9, 5.9)])
def test_the_unit_of_a_data_exchange_files_angles_wins_over_their_span(unit, last, degrees):
    write_exchange("a.h5", counted(exact())[:, None], degrees=np.linspace(0, last, 60))
    with h5py.File("a.h5", "a") as file:
        file["exchange/theta"].attrs["units"] = unit
    found = tasks_of("a.h5", check_views=False)[0].reader.read(0)
    assert (found.angles[-1], found.surely_degrees) == (pytest.approx(degrees, rel=1e-5), True)


def test_a_compressed_data_exchange_file_is_decompressed_once(monkeypatch):
    views, flat, dark = frames()
    with h5py.File("a.h5", "w") as file:
        for name, values in {
            "data": views,
            "data_white": flat[None],
            "data_dark": dark[None],
        }.items():
            chunks = (1, *values.shape[1:])
            file.create_dataset(f"exchange/{name}", data=values, chunks=chunks, compression="gzip")
    read, get = [], h5py.Dataset.__getitem__

    def counting(data, where):
        read.append(len(values := get(data, where)))
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    for task in tasks_of("a.h5", arc=180):
        task.scan()
    assert sum(read) == len(views) + 2


def test_no_picture_is_decoded_twice_and_only_the_strips_that_are_needed(monkeypatch):
    write_projections("in", 32, compression="zlib", rowsperstrip=4)
    strips, decode = Counter(), tifffile.TiffPage.decode.func

    def counting(page):
        name, own = page.parent.filehandle.name, decode(page)
        return lambda data, strip: strips.update([(name, strip)]) or own(data, strip)

    monkeypatch.setattr(tifffile.TiffPage, "decode", property(counting))
    for task in tasks_of("in", rows=[8, 12]):
        task.reader.read(task.index)
    assert set(strips.values()) == {1}
    assert Counter(strip for _, strip in strips) == {2: 62, 3: 62}


@pytest.mark.parametrize("shape", ["rod", "ball"])
def test_bare_pictures_are_known_for_views_and_read_in_the_order_of_their_numbers(
    shape, monkeypatch
):
    profile = np.ones(24) if shape == "rod" else (abs(np.arange(24) - 12) < 6)
    for view, picture in enumerate(noisy(exact()[:, None] * profile[:, None])):
        tifffile.imwrite(f"in/view_{view}.tif", picture)
    reads, page_rows = [], projections._page_rows
    monkeypatch.setattr(projections, "_page_rows", lambda *a: reads.append(1) or page_rows(*a))
    tasks = tasks_of("in", arc=180)
    assert (len(tasks), tasks[0].reader.name, len(reads)) == (24, "in", 60)
    assert error(tasks[12].scan()) < 0.075
    Path("in/view_31.tif").unlink()
    with pytest.raises(InputError, match=r"gap after in/view_30\.tif"):
        tasks_of("in", arc=180)


@pytest.mark.parametrize("growth", [0, 0.1])
@pytest.mark.parametrize("form", [noisy, counted])
def test_a_folder_of_sinograms_stays_one(form, growth):
    for number in range(8):
        tifffile.imwrite(f"in/slice_{number}.tif", form(exact() * (1 + growth * number)))
    np.savetxt("in/angles.txt", DEGREES)
    assert [task.reader.name for task in tasks_of("in", arc=180)] == [
        f"slice_{n}" for n in range(8)
    ]
    assert len(tasks_of("in", "vsd", angles=[*range(0, 80, 10)], intensities=False)) == 60


def test_the_views_own_folder_finds_the_fields_beside_it():
    write_projections("in", names=NESTED)
    said = tasks_of("in/raw")[0].scan().assumed
    assert "the flats are flat_0001.tiff" in said
    assert "the angles are from angles.txt, without 4 spare lines at its ends" in said


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda: np.savetxt("in/angles.txt", np.arange(70)), "60 views.*70 angles"),
        (lambda: shutil.copy("in/angles.txt", "in/theta.csv"), "several lists of angles"),
        (
            lambda: tifffile.imwrite("in/view_7.tif", np.ones((4, 96))),
            r"view_7\.tif holds an image",
        ),
        (lambda: os.truncate("in/view_7.tif", 600), r"view_7\.tif.*is cut short"),
        (lambda: Path("in/view_7.tif").write_bytes(b"II*\0"), r"view_7\.tif cannot be read"),
    ],
)
def test_a_folder_that_does_not_add_up_is_refused(change, words):
    write_projections("in")
    change()
    with pytest.raises(InputError, match=words):
        tasks_of("in")


@pytest.mark.parametrize(
    "text",
    [
        *(
            "-1.5\n0\n2e1",
            "-1.5, 0, 20\n",
            "[-1.5 0. 20.]",
            "angle (deg)\r\n-1.5\r\n0\r\n\r\n20\r\n",
        ),
        *("# a scan\n1\t-1.5\n2\t0\n3\t20 # last", "\N{MINUS SIGN}1.5\n+0\n20"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_lists_of_angles_as_people_write_them(text, encoding):
    Path("a.txt").write_text(text, encoding, newline="")
    assert read_angles(Path("a.txt")).angles.tolist() == [-1.5, 0, 20]


@pytest.mark.parametrize(
    "text", ["", "0,0\n1,5\n3,0", "0,5\n1,5\n2,5", "0\nnan\n2", "0 1 2\n3 4 5", "0,n/a\n1,2\n2,4"]
)
def test_a_doubtful_list_of_angles_is_refused(text):
    Path("a.txt").write_text(text)
    with pytest.raises(InputError, match=r"a\.txt.*one angle a line"):
        read_angles(Path("a.txt"))


def near_source(distance):
    write_nxtomo("in/a.nxs", pixel=(0.15, "cm"))
    with h5py.File("in/a.nxs", "a") as file:
        file["entry/instrument/source/distance"] = -distance
        file["entry/instrument/detector/distance"] = distance / 2


CONES = {
    "NeXus": (lambda: near_source(200), {}, {}),
    "options": (lambda: write_projections("in"), FAN, FAN),
    "Nikon": (lambda: write_projections("in") or Path("in/a.xtekct").touch(), {}, FAN),
    "Helsinki": (
        lambda: scipy.io.savemat(
            "in/a.mat",
            {
                "Ct": {
                    "sinogram": noisy(exact().T[..., None] * np.ones(5)),
                    "parameters": {
                        "distanceSourceOrigin": 200,
                        "distanceSourceDetector": 300,
                        "pixelSize": 1.5,
                        "angles": DEGREES,
                    },
                }
            },
        ),
        {},
        {"axes": "dvs"},
    ),
}


@pytest.mark.parametrize("name", CONES)
def test_a_cone_beam_is_refused_by_name_but_its_central_slice_is_a_fan(name):
    write, given, needed = CONES[name]
    write()
    with pytest.raises(InputError, match=r"cone-beam.*central slice.*--data\.sinogram\.rows"):
        tasks_of("in", **given)
    (task,) = tasks_of("in", rows=2, **needed)
    assert task.scan().geometry.source == pytest.approx(200)
    assert "central plane of a cone" in " ".join(task.scan().assumed)
    assert len(tasks_of("in", refuse_cone=False, **needed)) == 5


def test_a_distant_source_is_a_parallel_beam():
    near_source(1e5)
    assert tasks_of("in")[0].scan().geometry.source == np.inf


def with_resolution():
    write_exchange("in/a.h5", counted(exact()[:, None] * np.ones((5, 1))))
    with h5py.File("in/a.h5", "a") as file:
        file["measurement/instrument/objective/resolution"] = [0.69]
        file["measurement/instrument/objective/resolution"].attrs["units"] = "μm"


@pytest.mark.parametrize(
    ("write", "options", "element"),
    [
        (lambda: write_nxtomo("in/a.nxs"), [], 0.002),
        (with_resolution, [], 0.00069),
        (lambda: write_projections("in"), ["--data.sinogram.detector_pixel=0.3"], 0.3),
    ],
)
def test_nifti_has_the_true_pixel_size_and_the_rows_their_places(write, options, element):
    write()
    options = [*options, "--data.sinogram.rows=[2,3]", "--data.image_size=24", "--nifti=true"]
    assert (
        main(
            [
                "predict",
                "--config=sinogram.yaml",
                "--data.path=in",
                "--model.method=direct",
                "--output=out",
                *options,
            ]
        )
        == 0
    )
    assert [row["slice"] for row in rows()] == ["2", "3"]
    image = nibabel.load(next(Path("out/nifti").glob("*reconstruction.nii.gz")))
    assert image.shape == (24, 24, 2)
    assert image.header.get_zooms() == pytest.approx((4 * element, 4 * element, element))
    assert image.affine[2, 2:] == pytest.approx([-element, -2 * element])


def test_2detect_has_its_published_pixel_size(tmp_path):
    write_2detect(tmp_path / "in", tmp_path / "in", 4600, views=12)
    (task,) = ScanDataModule("sinogram", "in", 512).tasks
    (series,) = task.measurement.series((512, 512))
    assert abs(series.affine[0, 2]) == pytest.approx(2 * 0.1138, rel=1e-3)


def test_rows_outside_the_file_are_refused():
    write_nxtomo("a.nxs")
    with pytest.raises(
        InputError, match=r"data\.sinogram\.rows is \[3, 5\], but a\.nxs has rows 0 to 4"
    ):
        tasks_of("a.nxs", rows=[3, 5])


def test_another_samples_pictures_are_never_flats():
    write_projections("in/pine", names=("view_{}.tif",))
    write_projections("in/white_oak", names=("white_oak_{}.tif",))
    said = {task.reader.name: " ".join(task.scan().assumed) for task in tasks_of("in", rows=0)}
    assert {name: "flats" in words for name, words in said.items()} == {
        "pine": False,
        "white_oak": False,
    }


def test_a_time_in_the_pictures_names_is_no_gap():
    write_projections("in")
    for number in range(60):
        Path(f"in/view_{number}.tif").rename(f"in/view_{1000 + number**2}_{number}.tif")
    assert error(tasks_of("in", arc=180)[3].scan(), TRUTH * densities(5)[3]) < 0.075
