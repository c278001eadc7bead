"""A file of any format that is cut short, or has its header changed, opens or gives one line."""

import faulthandler
import tracemalloc
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from lightning_vrld import InputError
from lightning_vrld.io.formats import FORMATS, open_files
from tests.builders import write_cfl
from tests.ct_files import write_nxtomo
from tests.io.test_formats import FILES, VALUES
from tests.raw_files import (
    Protocol,
    Readout,
    lines_of,
    radial,
    white,
    write_ismrmrd,
    write_mat73,
    write_vb,
    write_vd,
)

KSPACE = white(2, 16, 12)
LINES = [Readout(white(2, 32), flag="noise"), *lines_of(KSPACE)]
STARS = [Readout(KSPACE[..., n], {"line": n}, path=path) for n, path in enumerate(radial(12, 8))]
VARIABLES = {"scan": {"data": KSPACE, "te": 3.0}, "note": np.arange(3)}


def any_hdf5(path):
    with h5py.File(path, "w") as file:
        file["scan/data"] = KSPACE


def detect_raw(path):
    Path(path).parent.mkdir(parents=True)
    for name, level in (("sinogram", 900), ("dark", 100), ("flat1", 2000), ("flat2", 2000)):
        values = np.full((3 if name == "sinogram" else 1, 1912), level, "u2")
        tifffile.imwrite(Path(path).with_stem(name), values)


def few_projections(path):
    Path("in").mkdir()
    for name in (*(f"view_{n}" for n in range(4)), "flat"):
        tifffile.imwrite(f"in/{name}.tif", VALUES[:3], compression="zlib", rowsperstrip=2)


SOUND = [
    *FILES,
    ("k-space", "a.hdr", lambda path: write_cfl("a.cfl", KSPACE)),
    ("k-space", "a.mrd", lambda path: write_ismrmrd(path, LINES, Protocol((16, 12)))),
    (
        "k-space",
        "a.mrd",
        lambda path: write_ismrmrd(path, STARS, Protocol((16, 12), trajectory="radial")),
    ),
    ("k-space", "a.dat", lambda path: write_vb(path, LINES, Protocol((16, 12)))),
    ("k-space", "a.dat", lambda path: write_vd(path, LINES, Protocol((16, 12)))),
    (
        "k-space",
        "a.dat",
        lambda path: write_vd(path, lines_of(white(1, 4, 3, 11)), Protocol((4, 3, 11))),
    ),
    ("k-space", "a.mat", lambda path: scipy.io.savemat(path, VARIABLES)),
    ("k-space", "a.mat", lambda path: scipy.io.savemat(path, VARIABLES, do_compression=True)),
    ("k-space", "a.mat", lambda path: write_mat73(path, VARIABLES)),
    ("sinograms", "a.mat", lambda path: scipy.io.savemat(path, {"x": VALUES}, format="4")),
    ("k-space", "a.h5", any_hdf5),
    ("sinograms", "a.png", lambda path: Image.fromarray(VALUES).save(path)),
    ("sinograms", "slice00001/mode2/sinogram.tif", detect_raw),
    ("sinograms", "a.nxs", lambda path: write_nxtomo(path, 2)),
    ("sinograms", "in/view_3.tif", few_projections),
]


def read_all(name, content):
    root = "in" if name.startswith("in/") else name.replace(".hdr", ".cfl")
    (reader,) = open_files([Path(root)], content)
    for index in range(min(reader.header.slices, 20)):
        reader.read(index)
    return reader


@cache
def header_bytes(stored):
    """Return where a file has structure: text, small numbers, and the zeros around them."""
    values = np.frombuffer(stored, np.uint8)
    zeros, text = (
        np.convolve(kind, np.ones(9), "same")
        for kind in (values == 0, (values > 31) & (values < 127))
    )
    places = np.flatnonzero(((zeros > 1) & (zeros < 9)) | (text > 7))
    return np.union1d(places, np.arange(min(128, len(values))))


def damaged(stored, random):
    # HDF5 and SciPy may crash or hang on changed bytes in their own structures.
    if random.random() < 0.25 or stored.startswith((b"\x89HDF", b"MATLAB")):
        return stored[: random.integers(len(stored))]
    changed = np.frombuffer(stored, np.uint8).copy()
    places = random.choice(header_bytes(stored), random.integers(1, 5))
    changed[places] = [random.choice([0, 1, 57, 127, 255, random.integers(256)]) for _ in places]
    return changed.tobytes()


def test_every_reader_has_a_file_here(tmp_path, monkeypatch):
    kinds = set()
    for number, (content, name, write) in enumerate(SOUND):
        (tmp_path / str(number)).mkdir()
        monkeypatch.chdir(tmp_path / str(number))
        write(name)
        kinds.add(type(read_all(name, content)))
    assert kinds == set(FORMATS)


@pytest.mark.parametrize(("content", "name", "write"), SOUND)
def test_a_damaged_file_opens_or_is_refused_in_one_line(content, name, write, caplog, recwarn):
    write(name)
    read_all(name, content)
    stored = Path(name).read_bytes()
    names = ("a.hdr", "a.cfl") if name == "a.hdr" else (Path(name).name,)  # BART's are a pair.

    # HDF5 knows its own length, so one cut is much like another.
    count = 8 if stored.startswith(b"\x89HDF") else 40
    for seed in (*range(count), 51998):  # With the last, a PNG chunk claims a gigabyte.
        Path(name).unlink()
        Path(name).write_bytes(damaged(stored, np.random.default_rng(seed)))
        message, refused = name, False
        caplog.clear()
        recwarn.clear()
        # Tracing swaps the allocator, which crashes a thread that starts or ends at that moment.
        # So the watchdog's thread lives wholly within it.
        tracemalloc.start()
        faulthandler.dump_traceback_later(60, exit=True)  # A loop inside a library never returns.
        try:
            read_all(name, content)
        except InputError as error:
            message, refused = str(error), True
        finally:
            faulthandler.cancel_dump_traceback_later()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert any(file in message for file in names), seed
        assert not (refused and (caplog.records or recwarn.list)), seed
        assert message.isprintable(), seed
        assert peak < 2**28, seed


def test_a_2detect_sinogram_whose_width_is_damaged_is_named():
    path = Path("slice00001/mode2/sinogram.tif")
    detect_raw(path)
    path.write_bytes(damaged(path.read_bytes(), np.random.default_rng(46)))
    with pytest.raises(InputError, match=r"sinogram\.tif"):
        read_all(str(path), "sinograms")
