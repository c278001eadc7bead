"""Only a file that is cut short is to be copied again. One with sloppy headers is read."""

import gzip
import struct
import zlib
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
from PIL import Image
from pydicom import uid
from pydicom.dataelem import RawDataElement

from lightning_vrld import InputError
from lightning_vrld.io.formats import open_files
from tests.builders import write_dicom
from tests.io.test_formats import FILES, VALUES
from tests.raw_files import write_mat73

STACK = np.stack([VALUES // n for n in range(1, 6)])


def read(name, content="images"):
    (reader,) = open_files([Path(name)], content)
    slices = map(reader.read, range(reader.header.slices))
    return np.squeeze([getattr(one, "values", one) for one in slices])


def by_pillow(path, **options):
    first, *others = map(Image.fromarray, STACK)
    first.save(path, save_all=True, append_images=others, **options)


WHOLE = [
    *FILES,
    ("images", "a.tif", lambda path: tifffile.imwrite(path, STACK)),
    ("images", "a.tif", lambda path: tifffile.imwrite(path, STACK, imagej=True, truncate=True)),
    ("images", "a.tif", lambda path: by_pillow(path, compression="tiff_lzw")),
    ("sinograms", "a.tif", lambda path: tifffile.imwrite(path, STACK, compression="zlib")),
    ("images", "a.dcm", lambda path: write_dicom(path, VALUES, compress=uid.RLELossless)),
    ("sinograms", "a.mat", lambda path: scipy.io.savemat(path, {"x": VALUES}, format="4")),
    ("sinograms", "a.mat", lambda path: write_mat73(path, {"x": VALUES})),
]


@pytest.mark.parametrize(("content", "name", "write"), WHOLE)
def test_a_file_that_is_cut_short_is_said_to_be(content, name, write):
    write(name)
    whole = Path(name).read_bytes()
    for size in (0, 3, 41, *(int(share * len(whole)) for share in (0.21, 0.5, 0.77, 0.93))):
        Path(f"{size}{name}").write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"is cut short .*Copy it again"):
            read(f"{size}{name}", content)


@pytest.mark.parametrize("layout", [{"imagej": True}, {}])
def test_a_stack_with_tags_for_its_first_page_only_gives_every_slice(layout):
    tifffile.imwrite("a.tif", STACK * np.uint16(200), truncate=True, byteorder=">", **layout)
    np.testing.assert_array_equal(read("a.tif"), STACK * 200.0)


def dicom(raw=None, without=(), claims=None, preamble=True, meta=True, implicit=False):
    """Write `a.dcm`, with tags of any bytes. `claims` is a transfer syntax of the usual length."""
    write_dicom("a.dcm", VALUES, Modality="MR", SeriesInstanceUID="1.2")
    image = pydicom.dcmread("a.dcm")
    for name in without:
        delattr(image.file_meta if name == "TransferSyntaxUID" else image, name)
    for name, value in (raw or {}).items():
        tag, kind = pydicom.tag.Tag(name), pydicom.datadict.dictionary_VR(name)
        image[tag] = RawDataElement(tag, kind, len(value), value, 0, False, True)
    image.preamble = image.preamble if preamble else None
    if not meta:
        del image.file_meta
    pydicom.dcmwrite("a.dcm", image, implicit_vr=implicit, little_endian=True, force_encoding=True)
    if claims:
        patch("a.dcm", b"1.2.840.10008.1.2.1\0", claims.encode().ljust(20, b"\0"))


def patch(name, old, new):
    content = Path(name).read_bytes()
    assert old in content
    Path(name).write_bytes(content.replace(old, new, 1))


@pytest.mark.parametrize(
    "slips",
    [
        {"preamble": False},
        {"preamble": False, "meta": False},
        {"preamble": False, "meta": False, "implicit": True},
        {"without": ["TransferSyntaxUID"]},
        {"implicit": True},
        {"claims": uid.ImplicitVRLittleEndian},
        {"claims": uid.RLELossless},
        {"without": ["PhotometricInterpretation", "SamplesPerPixel", "BitsStored", "HighBit"]},
        {"without": ["PixelRepresentation", "BitsAllocated"]},
        {"raw": {"NumberOfFrames": b"1A", "PhotometricInterpretation": b"Monochrome2\0"}},
        {"raw": {"RescaleSlope": b"", "RescaleIntercept": b"", "SpecificCharacterSet": b"odd "}},
        {"raw": {"PixelSpacing": b"0,5 ", "ImageOrientationPatient": b"1\\0 "}},
        {"raw": {"ImagePositionPatient": b"0\\0\\1 ", "InstanceNumber": b"1a"}},
    ],
    ids=str,
)
def test_sloppy_dicom_is_read(slips, recwarn):
    dicom(**slips)
    Path("in").mkdir()
    Path("a.dcm").rename("in/IM0001")
    recwarn.clear()
    np.testing.assert_array_equal(read("in"), VALUES)
    (reader,) = open_files([Path("in")], "images")
    reader.place_in_series()
    assert np.linalg.det(reader.series(VALUES.shape)[0].affine)
    assert not recwarn.list


def test_a_decimal_comma_and_a_lone_intercept_are_applied():
    dicom({"RescaleSlope": b"0,5 ", "RescaleIntercept": b"-10,0 "})
    np.testing.assert_array_equal(read("a.dcm"), VALUES / 2 - 10)
    dicom({"RescaleIntercept": b"-10 "})
    np.testing.assert_array_equal(read("a.dcm"), VALUES - 10.0)


def nifti(name="a.nii", **fields):
    content = nibabel.Nifti1Image(VALUES[..., None], np.eye(4)).to_bytes()
    header = nibabel.Nifti1Header(content[:348])
    for field, value in fields.items():
        header[field] = value
    content = header.binaryblock + content[348:]
    Path(name).write_bytes(gzip.compress(content) + b"junk" if name.endswith("gz") else content)


@pytest.mark.parametrize(
    "fields",
    [
        {"vox_offset": 0},
        {"vox_offset": 100, "sizeof_hdr": 0, "bitpix": 32},
        {"magic": b"", "xyzt_units": 255},
        {"dim": [5, 20, 24, 1, 0, 0, 0, 0]},
        {"dim": [0, 20, 24, 1, 1, 1, 1, 1]},
        {"srow_x": 0, "srow_y": 0, "srow_z": 0, "pixdim": 0},
        {"srow_x": np.nan, "qform_code": 1, "quatern_b": 2, "pixdim": np.nan},
        {"sform_code": 77, "scl_slope": 1, "scl_inter": np.nan},
    ],
    ids=str,
)
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_sloppy_nifti_is_read(name, fields, caplog):
    nifti(name, **fields)
    np.testing.assert_array_equal(read(name), VALUES)
    assert not caplog.records


def chunk(name, body, crc=None):
    crc = zlib.crc32(name + body) if crc is None else crc
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", crc)


@pytest.mark.parametrize(
    "extra",
    [chunk(b"tEXt", b"a\0b", 0), chunk(b"pHYs", b"\0"), chunk(b"eXIf", b"II*\0\xff\xff\xff\x7f")],
    ids=["checksum", "length", "exif"],
)
def test_a_png_with_a_faulty_ancillary_chunk_is_read(extra):
    Image.fromarray(VALUES).save("a.png")
    content = Path("a.png").read_bytes()
    Path("a.png").write_bytes(content[:33] + extra + content[33:])
    np.testing.assert_array_equal(read("a.png"), VALUES)


def test_a_pngs_orientation_is_still_applied():
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(VALUES).save("a.png", exif=exif)
    np.testing.assert_array_equal(read("a.png"), np.rot90(VALUES, -1))


@pytest.mark.parametrize("content", ["images", "sinograms"])
@pytest.mark.parametrize("slip", ["link", "count", "tag", "description"])
def test_sloppy_tiff_is_read(slip, content):
    described = {"description": '{"shape": [7, oops', "metadata": None}
    tifffile.imwrite("a.tif", VALUES, **described if slip == "description" else {})
    with tifffile.TiffFile("a.tif") as tiff:
        tags = tiff.pages.first.tags
        places = {
            "link": tiff.pages.next_page_offset,
            "count": tags["StripByteCounts"].offset + 8,
            "tag": tags["Software"].offset + 8,
        }
    if slip in places:
        with Path("a.tif").open("rb+") as file:
            file.seek(places[slip])
            file.write(struct.pack("<I", 10**6))
    np.testing.assert_array_equal(read("a.tif", content), VALUES)


@pytest.mark.parametrize(("head", "padding"), [(b"", 512), (bytes(116), 0), (b"by my program", 3)])
def test_sloppy_matlab_is_read(head, padding):
    scipy.io.savemat("a.mat", {"x": VALUES})
    Path("a.mat").write_bytes(head + Path("a.mat").read_bytes()[len(head) :] + bytes(padding))
    np.testing.assert_array_equal(read("a.mat", "sinograms"), VALUES)


def unknown_tiff_codec(path):
    tifffile.imwrite(path, VALUES)
    patch(path, struct.pack("<HHIH", 259, 3, 1, 1), struct.pack("<HHIH", 259, 3, 1, 32809))


def unknown_dicom_codec(path):
    write_dicom(path, VALUES, compress=uid.RLELossless)
    patch(path, uid.RLELossless.encode(), b"1.2.840.99999.1.2.5")


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        *(
            (f"truncated file.{s}", lambda p: Path(p).write_text("x" * 999), "")
            for s in ("dcm", "png", "jpg", "tif", "npy", "npz", "nii", "h5")
        ),
        ("a.tif", unknown_tiff_codec, "THUNDERSCAN"),
        ("a.dcm", unknown_dicom_codec, "compressed"),
        ("a.dcm", lambda _: dicom(without=["PixelData"]), "with its pixel data"),
        ("a.dcm", lambda _: dicom({"Rows": b"\x40\0"}), "3072 bytes of pixels, not 960"),
        ("a.dcm", lambda _: dicom({"RescaleSlope": b"one "}), "RescaleSlope"),
        ("a.nii", lambda _: nifti(datatype=3), "3"),
        ("a.npy", lambda path: np.save(path, np.array(["text"])), "plain numbers"),
    ],
)
def test_a_whole_file_that_cannot_be_read_is_not_to_be_copied_again(name, write, cause):
    write(name)
    with pytest.raises(InputError, match=f"{name}.*{cause}") as refusal:
        read(name)
    assert "copy" not in str(refusal.value).lower()
