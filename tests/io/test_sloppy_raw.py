"""K-space whose data are whole is read. Only a file that is cut short is to be copied again."""

import re
import struct
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from lightning_vrld import InputError
from tests.builders import coil_kspace, write_fastmri
from tests.io.reading import slices_of
from tests.raw_files import (
    WRITERS,
    Protocol,
    Readout,
    lines_of,
    white,
    write_bart,
    write_ismrmrd,
    write_vb,
    write_vd,
)

PLAIN = Protocol((40, 32))
END_MARK = 192 + 160


@pytest.fixture
def kspace(head):
    return coil_kspace(head(32), 4, (40, 32))


def assert_read(name, kspace):
    np.testing.assert_array_equal(slices_of(name)[0].values, kspace)


def refusal_of(name):
    with pytest.raises(InputError) as caught:
        slices_of(name)
    return str(caught.value)


def blames_the_copy(name):
    return bool(re.search("copy it again|damaged", refusal_of(name), re.IGNORECASE))


def change(name, how):
    Path(name).write_bytes(how(Path(name).read_bytes()))


@pytest.fixture
def cfl(kspace):
    write_bart("a.cfl", np.moveaxis(kspace, 0, -1)[:, :, None])


@pytest.mark.usefixtures("cfl")
@pytest.mark.parametrize(
    "header",
    [
        b"40 32 1 4",
        b"\xef\xbb\xbf# Dimensions\r\n40 32 1 4 1 \r\n",
        b"# Command\n7 fft a b\n# Dimensions\n\n40\t32\t1\t4\n# Creator\nM\xfcller 2\n",
        b"#Dimensions\n40.0 32.0 1.0 4.0\n",
        b"# Dimensions\n40, 32, 1, 4\n",
        b"# Dimensions\n40\n32\n1\n4\n",
        b"# Dimensions\n40 32 1 4 0 0 0\n",
        b"# Dimensions\n40 32 1 4\nmade by hand\n",
        b"# Dimensions\n# x y z coils\n40 32 1 4\0",
    ],
)
def test_a_bart_header_may_be_written_in_many_ways(kspace, header):
    Path("a.hdr").write_bytes(header)
    assert_read("a.cfl", kspace)


@pytest.mark.usefixtures("cfl")
@pytest.mark.parametrize("tail", [b"\n", b"the end!", bytes(20480)], ids=len)
def test_a_bart_file_may_be_padded(kspace, tail):
    change("a.cfl", lambda stored: stored + tail)
    assert_read("a.cfl", kspace)


@pytest.mark.usefixtures("cfl")
@pytest.mark.parametrize("header", ["# Dimensions\n40 32 1 2", "# Dimensions\n39 32 1 4", "none"])
def test_a_bart_header_that_leaves_out_data_is_to_be_corrected(header):
    Path("a.hdr").write_text(header)
    assert ".hdr" in refusal_of("a.cfl")
    assert not blames_the_copy("a.cfl")


@pytest.mark.usefixtures("cfl")
def test_a_bart_file_that_is_cut_short_is_to_be_copied_again():
    change("a.cfl", lambda stored: stored[:-8])
    assert blames_the_copy("a.cfl")


def with_length(stored, how):
    (length,) = struct.unpack_from("<Q", stored, 24)
    return stored[:24] + struct.pack("<Q", how(length)) + stored[32:]


SLOPPY_SIEMENS = {
    "no length": lambda s: with_length(s, lambda n: 0),
    "too long": lambda s: with_length(s, lambda n: 3 * n),
    "too short": lambda s: with_length(s, lambda n: n // 2),
    "no padding": lambda s: s[: 10240 + struct.unpack_from("<Q", s, 24)[0]],
    "half an end mark": lambda s: s[: 10240 + struct.unpack_from("<Q", s, 24)[0] - END_MARK + 20],
    "trailing bytes": lambda s: s + white(9000).tobytes(),
    "counted padding": lambda s: with_length(s, lambda n: n + 2**16) + bytes(2**16),
    "a blank entry": lambda s: s[:4] + struct.pack("<I", 2) + s[8:],
}


@pytest.mark.parametrize("fault", SLOPPY_SIEMENS)
def test_a_siemens_measurement_runs_to_its_end_mark(kspace, fault):
    write_vd("a", lines_of(kspace), PLAIN)
    change("a", SLOPPY_SIEMENS[fault])
    assert_read("a", kspace)


@pytest.mark.parametrize("tail", [bytes(2**16), white(9000).tobytes()], ids=["zeros", "others"])
def test_a_vb_file_may_have_trailing_bytes(kspace, tail):
    write_vb("a", lines_of(kspace), PLAIN)
    change("a", lambda stored: stored + tail)
    assert_read("a", kspace)


def test_an_earlier_measurement_of_a_wrong_length_still_gives_its_noise(kspace):
    write_vd("a", lines_of(kspace), PLAIN, [([Readout(white(4, 512), flag="noise")], PLAIN)])
    change("a", lambda stored: with_length(stored, lambda n: 100 * n))
    assert slices_of("a")[0].noise is not None


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0.1, 0.2, 0.5, 0.95])
def test_a_raw_file_that_is_cut_short_is_to_be_copied_again(kspace, name, share):
    WRITERS[name]("a.raw", lines_of(kspace), PLAIN)
    change("a.raw", lambda stored: stored[: int(share * len(stored))])
    assert blames_the_copy("a.raw")


@pytest.mark.parametrize("blank", [False, True])
def test_a_siemens_file_that_stops_between_two_readouts_is_cut_short(kspace, blank):
    write_vd("a", lines_of(kspace), PLAIN)
    stored = Path("a").read_bytes()
    end = stored.index(kspace[-1, :, 30].tobytes()) + 8 * 40
    Path("a").write_bytes(stored[:end].ljust(len(stored) * blank, b"\0"))
    assert blames_the_copy("a")


def test_an_impossible_readout_in_a_whole_siemens_file_is_not_blamed_on_the_copy(kspace):
    write_vd("a", lines_of(kspace), PLAIN)
    sizes = struct.pack("<HH", 40, 4)
    change("a", lambda stored: stored.replace(sizes, struct.pack("<HH", 40, 999), 1))
    assert not blames_the_copy("a")


def rewrite(name, key, how):
    with h5py.File(name, "a") as file:
        changed = how(np.ravel(file[key][()])[0])
        del file[key]
        if changed is not None:
            file[key] = np.frombuffer(changed, "S1") if b"\0" in changed else changed


def replacing(pattern, new):
    return lambda xml: re.sub(pattern, new, xml, flags=re.DOTALL)


SLOPPY_XML = {
    "padded": lambda xml: b"\n " + xml + b"\0\0",
    "no namespace": replacing(rb' xmlns="[^"]*"', b""),
    "Latin-1": replacing(rb"</encoding>", b"</encoding><note>M\xfcller</note>"),
    "words for numbers": replacing(rb"<center>\d+", b"<center>n/a"),
    "zeros for limits": replacing(rb"<(center|maximum)>\d+", rb"<\1>0"),
    "no field of view": replacing(rb"<fieldOfView_mm>.*?</fieldOfView_mm>", b""),
    "a matrix of 0": replacing(rb"<([xyz])>\d+<", rb"<\1>0<"),
    "no encoding": replacing(rb"<encoding>.*</encoding>", b""),
    "not XML": lambda xml: xml[:100],
    "blank": lambda xml: b"",
    "absent": lambda xml: None,
}


@pytest.mark.parametrize("fault", SLOPPY_XML)
def test_an_ismrmrd_header_gives_what_it_can(kspace, fault):
    write_ismrmrd("a", lines_of(kspace), PLAIN)
    rewrite("a", "dataset/xml", SLOPPY_XML[fault])
    assert_read("a", kspace)


@pytest.mark.parametrize("fault", SLOPPY_XML)
def test_a_fastmri_header_gives_what_it_can(head, fault):
    write_fastmri("a.h5", [head()])
    (before,) = slices_of("a.h5")
    rewrite("a.h5", "ismrmrd_header", SLOPPY_XML[fault])
    (found,) = slices_of("a.h5")
    np.testing.assert_array_equal(found.measured(), before.measured())
    assert found.crop == before.crop


@pytest.mark.parametrize(
    ("name", "value"),
    [("active_channels", 0), ("discard_post", 65535), ("trajectory_dimensions", 3)],
)
def test_an_acquisition_holds_what_it_holds_whatever_it_says(kspace, name, value):
    write_ismrmrd("a", lines_of(kspace), PLAIN)
    with h5py.File("a", "a") as file:
        table = file["dataset/data"][()]
        table["head"][name] = value
        file["dataset/data"][...] = table
    assert_read("a", kspace)


def test_empty_acquisitions_are_passed_over_and_a_file_of_none_is_told_so(kspace):
    readouts = lines_of(kspace)
    write_ismrmrd("a", [*readouts, replace(readouts[0], values=np.zeros((4, 0)))], PLAIN)
    assert_read("a", kspace)
    with h5py.File("a", "a") as file:
        file["dataset/data"].resize((0,))
    assert "holds no ISMRMRD acquisitions" in refusal_of("a")
    assert not blames_the_copy("a")
