"""ISMRMRD and Siemens files give the k-space that was written, whatever else they hold."""

import gzip
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import torch
import twixtools

from lightning_vrld import InputError, PosteriorSamplingModule
from lightning_vrld.cli import main
from lightning_vrld.uncertainty.summary import psnr
from tests.builders import ROOT, coil_kspace, rows, stored
from tests.io.reading import reader_of, slices_of
from tests.raw_files import (
    PATIENT,
    WRITERS,
    Protocol,
    Readout,
    centred_fft,
    centred_ifft,
    counted_from,
    lines_of,
    tasks_of,
    white,
    write_ismrmrd,
    write_mat73,
    write_vd,
)

PLAIN = Protocol((40, 32))
DIRECT = ("predict", "--config=kspace.yaml", "--model.method=direct", "--nifti=true")
GAPS = [line for line in range(32) if line % 2 == 0 or 12 <= line < 20]


@pytest.fixture(params=WRITERS)
def write(request):
    """Write the file `a` in each format, and return its name."""

    def written(readouts, protocol=PLAIN):
        Path("a").unlink(missing_ok=True)
        WRITERS[request.param]("a", readouts, protocol)
        return "a"

    return written


@pytest.fixture
def kspace(head):
    return coil_kspace(head(32), 4, (40, 32))


def only(kspace, lines):
    return kspace * np.isin(np.arange(kspace.shape[2]), lines)


@pytest.mark.parametrize("name", ["vb", "vd"])
def test_twixtools_reads_the_test_files_as_we_do(kspace, name):
    WRITERS[name]("a.dat", lines_of(kspace), PLAIN)
    (scan,) = twixtools.read_twix("a.dat", parse_geometry=False, parse_pmu=False, verbose=False)
    theirs = np.stack([block.data for block in scan["mdb"] if block.is_image_scan()], -1)
    np.testing.assert_array_equal(slices_of("a.dat")[0].values, theirs)
    assert scan["hdr"]["MeasYaps"]["sKSpace"]["lBaseResolution"] == 40


def test_every_format_gives_the_image_that_numpy_does(kspace):
    Path("in").mkdir()
    sparse = only(kspace, GAPS)
    np.save("in/numpy.npy", sparse)
    for name, writer in WRITERS.items():
        writer(f"in/{name}.raw", lines_of(kspace, GAPS), PLAIN)
    scipy.io.savemat("in/five.mat", {"scan": {"raw": np.moveaxis(sparse, 0, -1).astype(complex)}})
    write_mat73("in/seven.mat", {"first": sparse})
    with h5py.File("in/any.h5", "w") as file:
        file["deep/inside"] = sparse
    assert main([*DIRECT, "--data.path=in", "--output=out"]) == 0
    images = stored("out")
    assert len(images) == 7
    for image in images.values():
        np.testing.assert_array_equal(image, images["numpy"])


def test_other_readouts_are_left_out_and_the_order_does_not_matter(write, kspace):
    kinds = ("navigator", "phase correction", "dummy")
    others = [Readout(9 + white(4, 40), {"line": 16}, flag) for flag in kinds]
    readouts = lines_of(kspace) + others
    np.random.default_rng(0).shuffle(readouts)
    (found,) = slices_of(write(readouts))
    np.testing.assert_array_equal(found.values, kspace)
    assert found.assumed == ("3 navigator, correction or dummy readouts were left out",)


def test_averages_are_one_image_even_if_some_lines_have_more(write, kspace):
    error = white(*kspace.shape, std=0.01)
    readouts = lines_of(kspace + error) + lines_of(kspace - error, average=1)
    (found,) = slices_of(write(readouts + lines_of(kspace, [16], average=2)))
    np.testing.assert_allclose(found.values, kspace, atol=1e-6)
    assert "2 averages were combined" in found.assumed


@pytest.mark.parametrize("counter", ["contrast", "phase", "repetition", "user"])
def test_further_images_are_labelled(write, kspace, counter):
    second = lines_of(2 * kspace, **{counter: 3} if counter != "user" else {})
    second = [replace(readout, user=3 * (counter == "user")) for readout in second]
    tasks = tasks_of(write(second + lines_of(kspace)))
    assert [task.label for task in tasks] == [f"a, slice {n} ({counter} {3 * n})" for n in (0, 1)]
    np.testing.assert_array_equal(tasks[1].reader.read(1).values, 2 * kspace)


@pytest.mark.parametrize("late", [False, True])
def test_partial_fourier_an_asymmetric_echo_and_oversampling(write, head, late):
    kspace = coil_kspace(head(32), 4, (64, 32))
    lines, samples = (range(8, 32), slice(12, 64)) if late else (range(24), slice(0, 52))
    readouts = [
        replace(readout, values=readout.values[:, samples], centre=32 - samples.start)
        for readout in counted_from(lines_of(kspace, lines), lines[0])
    ]
    (task,) = tasks_of(write(readouts, Protocol((64, 32), 2, centre=(16 - lines[0], 0))))
    expected = np.zeros_like(kspace)
    expected[:, samples] = only(kspace, lines)[:, samples]
    np.testing.assert_array_equal(task.reader.read(0).values, expected)
    scan = task.scan()
    assert scan.output(scan.guess).shape == (32, 32)
    assert scan.assumed[:2] == ("the scan has an asymmetric echo", "the scan has partial Fourier")


def test_samples_to_discard_are_discarded(write, kspace):
    padded = np.pad(kspace, ((0, 0), (5, 2), (0, 0)), constant_values=99)
    write([replace(r, discard=(5, 2), centre=25) for r in lines_of(padded)])
    np.testing.assert_array_equal(slices_of("a")[0].values, kspace)


def test_samples_that_are_cut_off_within_the_matrix_were_not_measured(write, kspace):
    spoilt, expected = kspace.copy(), kspace.copy()
    spoilt[:, :3] = spoilt[:, -2:] = 99
    expected[:, :3] = expected[:, -2:] = 0
    write([replace(r, discard=(3, 2)) for r in lines_of(spoilt)])
    np.testing.assert_array_equal(slices_of("a")[0].values, expected)


def flagged(readouts, lines):
    return [replace(r, flag="correction") if r.counters["line"] in lines else r for r in readouts]


OUTER = [*range(10), *range(22, 32)]
PRESCANS = {
    "none": lambda k: [],
    "smaller": lambda k: lines_of(k[:, 12:28], range(16)),
    "body coil": lambda k: lines_of(k[:2]),
    "the centre again": lambda k: lines_of(k, range(9, 23)),
    "counted from 0": lambda k: counted_from(lines_of(k, range(8, 24)), 8),
    "3-D": lambda k: lines_of(np.stack([k] * 3, -1), range(8, 24)),
    "a set of its own": lambda k: lines_of(k, range(12, 20), set=1),
}


@pytest.mark.parametrize("prescan", PRESCANS)
@pytest.mark.parametrize("lines", [range(32), GAPS], ids=["full", "gaps"])
@pytest.mark.parametrize("marked", [(), OUTER, range(12, 20)], ids=["none", "outer", "central"])
def test_the_surface_coil_flag_drops_a_prescan_and_no_imaging_line(kspace, prescan, lines, marked):
    extra = [
        replace(r, flag="correction", position=(9, 9, 9)) for r in PRESCANS[prescan](kspace * 5)
    ]
    write_ismrmrd("a", extra + flagged(lines_of(kspace, lines), marked), PLAIN)
    reader = reader_of("a")
    (found,) = map(reader.read, range(reader.header.slices))
    np.testing.assert_array_equal(found.values, only(kspace, lines))
    assert any("gain correction" in words for words in found.assumed) == bool(marked)
    assert reader.series((40, 32))[0].affine[2, 3] == 0


def test_a_scan_or_an_echo_whose_every_line_has_that_flag_is_read(write, kspace):
    second = lines_of(2 * kspace, flag="correction", contrast=1)
    np.testing.assert_array_equal(slices_of(write(second))[0].values, 2 * kspace)
    np.testing.assert_array_equal(slices_of(write(lines_of(kspace) + second))[1].values, 2 * kspace)


@pytest.mark.parametrize("name", ["vb", "vd"])
def test_flagged_lines_get_the_raw_data_correction_of_their_coils(kspace, name):
    gains = np.array([2.01 - 0.19j, 2 + 0.14j, 1.9, 2.1 + 0.3j])
    coils = " ".join(
        f'{{  {{ "H{n}"  }}  {{ 91.6  }}  {{ {gain.real}  }}  {{ {gain.imag or ""} }} }}'
        for n, gain in enumerate(gains)
    )
    text = f'<ParamArray."CoilSelects"> {{ <MinSize> 1 {{ <MaxSize> 9 {coils} }} }}'
    received = np.where(np.isin(np.arange(32), OUTER), kspace / gains[:, None, None], kspace)
    WRITERS[name]("a", flagged(lines_of(received), OUTER), replace(PLAIN, text=text))
    (found,) = slices_of("a")
    np.testing.assert_allclose(found.values, kspace, rtol=1e-5)
    assert "correction factors" in found.assumed[0]


@pytest.mark.parametrize("depth", [1, 16])
def test_a_converted_file_has_the_centre_that_its_siemens_file_has(head, depth):
    kspace = coil_kspace(head(32))[..., None] * np.hanning(depth + 3)[1:-2] ** 8
    early, centre = depth // 4, (8, depth // 4)
    imaging = lines_of(kspace[:, :, 8:, early:], range(0, 24, 2))
    reference = lines_of(kspace[:, :, 8:, early:], range(2, 14), "calibration")
    protocol = Protocol((32, 32, depth), centre=centre, separate=True, vendor="SIEMENS")
    write_vd("a", reference + imaging, protocol)
    write_ismrmrd("b", reference + imaging, replace(protocol, converted=True))
    for ours, theirs in zip(slices_of("b"), slices_of("a"), strict=True):
        np.testing.assert_array_equal(ours.values, theirs.values)
        np.testing.assert_array_equal(ours.reference, theirs.reference)
    if depth == 1:
        np.testing.assert_allclose(ours.values, only(kspace[..., 0], range(8, 32, 2)), atol=1e-6)


@pytest.mark.parametrize("lines", [range(4, 28), range(2, 30), range(10, 22), range(4, 29)])
@pytest.mark.parametrize("anew", [False, True])
def test_a_separate_reference_lies_at_the_centre_however_it_is_counted(write, kspace, lines, anew):
    reference = counted_from(lines_of(kspace, lines, "calibration"), lines[0] * anew)
    write(reference + lines_of(kspace, range(0, 32, 2)), replace(PLAIN, separate=True))
    np.testing.assert_array_equal(slices_of("a")[0].reference, only(kspace, lines))


def test_a_reference_that_partial_fourier_cuts_short_keeps_the_counters_of_the_image(write, kspace):
    readouts = lines_of(kspace, range(10, 28), "calibration") + lines_of(kspace, range(10, 32, 2))
    write(counted_from(readouts, 10), replace(PLAIN, separate=True, centre=(6, 0)))
    np.testing.assert_array_equal(slices_of("a")[0].reference, only(kspace, range(10, 28)))


@pytest.mark.parametrize(
    ("name", "text", "dwell"),
    [
        ("AdjCoilSens", "", 5),
        ("AdjQuietCoilSens", "", 4),
        ("gre", "", 15),
        ("gre", '<ParamString."SoftwareVersions">  { "syngo MR XA30"  }', 5),
        ("AdjQuietCoilSens", 'sProtConsistencyInfo.tBaselineString = "NXVA31A_12345"', 5),
    ],
)
def test_a_siemens_noise_scan_has_the_dwell_time_of_its_kind(kspace, name, text, dwell):
    noise = white(4, 512)
    earlier = ([Readout(noise, flag="noise")], replace(PLAIN, text=text), name)
    write_vd("a", lines_of(kspace), PLAIN, [earlier])
    expected = noise * (dwell / PLAIN.dwell / 0.793) ** 0.5
    np.testing.assert_allclose(slices_of("a")[0].noise, expected, rtol=1e-5)


@pytest.mark.parametrize("stated", [14, 20])
def test_a_bipolar_echo_is_turned_round_whichever_end_its_centre_counts_from(write, kspace, stated):
    forward = [replace(r, centre=14) for r in lines_of(kspace[:, 6:])]
    backward = lines_of(kspace[:, :5:-1], flag="reversed", contrast=1)
    first, second = slices_of(write(forward + [replace(r, centre=stated) for r in backward]))
    np.testing.assert_array_equal(first.values[:, 6:], kspace[:, 6:])
    np.testing.assert_array_equal(second.values, first.values)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("gain", [1, 100])
def test_a_noise_scan_whitens_at_the_bandwidth_of_the_data(head, name, gain):
    mixing = 0.02 * (np.diag([1, 3, 1, 0.5]) + 0.4j * np.eye(4, k=1))
    kspace = coil_kspace(head(64), noise=0) + (mixing @ white(4, 64 * 64)).reshape(4, 64, 64)
    # The noise scan's dwell time is 15 us, or a half of the data's. Siemens filters out a fifth.
    level = gain * (2 * (1 if name == "ismrmrd" else 0.793)) ** 0.5
    noise = [Readout(level * mixing @ white(4, 512, seed=n + 1), flag="noise") for n in range(8)]
    options = {"noise_dwell": 15.0} if name == "ismrmrd" else {}
    WRITERS[name]("a", noise + lines_of(kspace), Protocol((64, 64), dwell=30), **options)
    scan = tasks_of("a")[0].scan()
    corner = torch.fft.ifft2(scan.y.view(4, 64, 64), norm="ortho")[:, :, :5].flatten(1)
    covariance = corner @ corner.mH / corner.shape[1] / (2 * scan.noise_std**2)
    assert (covariance - torch.eye(4)).abs().max() < 0.25
    assert scan.assumed[0].endswith("noise scan" if gain == 1 else "does not fit the data")
    if gain == 1:
        assert scan.facts["noise_std"] == pytest.approx(np.linalg.norm(mixing) / 2, rel=0.03)


def test_a_blank_noise_scan_is_passed_over(write, kspace):
    (found,) = slices_of(write([Readout(np.zeros((4, 256)), flag="noise"), *lines_of(kspace)]))
    assert found.noise is None
    assert "was not used" in found.assumed[0]


def test_the_last_measurement_is_read_with_the_noise_of_an_earlier_one(kspace):
    noise = white(4, 512)
    adjustment = [Readout(noise, flag="noise"), *lines_of(3 * kspace)]
    write_vd("a", lines_of(kspace), replace(PLAIN, dwell=5), [(adjustment, PLAIN, "AdjCoilSens")])
    (found,) = slices_of("a")
    np.testing.assert_array_equal(found.values, kspace)
    np.testing.assert_allclose(found.noise, noise / 0.793**0.5, rtol=1e-5)
    assert found.assumed == ("measurement 2 of 2 was read",)
    np.testing.assert_array_equal(slices_of("a", key="1")[0].values, 3 * kspace)
    with pytest.raises(InputError, match=r"measurements 1 to 2\. Set --data\.key"):
        slices_of("a", key="3")


def test_the_key_chooses_among_ismrmrd_groups(kspace):
    for group, factor in (("one", 1), ("two", 2)):
        write_ismrmrd("a", lines_of(factor * kspace), PLAIN, group)
    with pytest.raises(InputError, match=r"'one', 'two'\. Set --data\.key"):
        slices_of("a")
    np.testing.assert_array_equal(slices_of("a", key="two")[0].values, 2 * kspace)


def test_embedded_calibration_lines_are_data(write, kspace):
    flags = {line: ("both", "calibration")[line % 2] for line in range(12, 20)}
    readouts = [replace(r, flag=flags.get(r.counters["line"])) for r in lines_of(kspace, GAPS)]
    (found,) = slices_of(write(readouts))
    np.testing.assert_array_equal(found.values, only(kspace, GAPS))
    assert found.reference is None


def test_lines_with_both_calibration_flags_are_data_whatever_the_header_says(kspace):
    readouts = [
        replace(r, flag="both") if 12 <= r.counters["line"] < 20 else r
        for r in lines_of(kspace, GAPS)
    ]
    write_ismrmrd("a", readouts, replace(PLAIN, separate=True))
    with h5py.File("a", "a") as file:  # Scanners set the plain flag, bit 20, beside bit 21.
        table = file["dataset/data"][()]
        table["head"]["flags"] |= (table["head"]["flags"] & 2**20) >> 1
        file["dataset/data"][...] = table
    np.testing.assert_array_equal(slices_of("a")[0].values, only(kspace, GAPS))


def score(task, truth):
    model = PosteriorSamplingModule("mri", options={"calls": 16, "sigma_max": 2})
    image = model.predict_step(task).maps["reconstruction"]
    return psnr(torch.from_numpy(image), torch.from_numpy(truth))


@pytest.mark.parametrize(("first", "said"), [(0, True), (22, False)])
def test_a_separate_reference_scan_gives_the_maps_and_none_of_its_contrast(head, first, said):
    kspace = coil_kspace(head(64), 8, (128, 64))
    other = coil_kspace(
        head(64) ** 0.3 * np.exp(2j * np.linspace(-1, 1, 64))[:, None], 8, (128, 64)
    )
    reference = lines_of(5 * other[:, 32:96], range(22, 42), "calibration")
    readouts = counted_from(reference, first) + lines_of(kspace, range(0, 64, 2))
    write_ismrmrd("a", readouts, Protocol((128, 64), 2, separate=said))
    (task,) = tasks_of("a", noise_floor=False)
    np.testing.assert_array_equal(task.reader.read(0).values, only(kspace, range(0, 64, 2)))
    assert score(task, head(64)) > 40


def test_interleaved_repetitions_give_each_other_their_centres(head):
    frames = [coil_kspace(head(64) * level, 8, seed=n) for n, level in enumerate((1, 0.9))]
    readouts = [r for n in (0, 1) for r in lines_of(frames[n], range(n, 64, 2), repetition=n)]
    write_ismrmrd("a", readouts, Protocol((64, 64)))
    assert score(tasks_of("a", noise_floor=False)[1], 0.9 * head(64)) > 33


def dot(shape, place):
    """Return the k-space (2, ...) of a blob at this index."""
    gaps = [(grid - at) ** 2 for grid, at in zip(np.indices(shape), place, strict=True)]
    image = np.exp(-sum(gaps) / 4) * np.array([1, 0.5j]).reshape(2, *[1] * len(shape))
    return centred_fft(image, tuple(range(1, len(shape) + 1))) + white(2, *shape, std=1e-4)


def brightest(path):
    """Return the brightest voxel's place in DICOM's coordinates, and the image."""
    image = nibabel.load(path)
    voxel = np.unravel_index(image.get_fdata().argmax(), image.shape)[:3]
    return nibabel.affines.apply_affine(image.affine, voxel) * [-1, -1, 1], image


TILTED = np.array([(0, 0.6, 0.8), (1, 0, 0), (0, -0.8, 0.6)])


def direct(*arguments):
    assert main([*DIRECT, "--data.path=a", "--output=out", *arguments]) == 0


@pytest.mark.parametrize(
    ("name", "vendor", "option"),
    [
        ("ismrmrd", "Other", "--data.max_slices=99"),
        ("ismrmrd", "Other", "--data.kspace.crop=[20,24]"),
        ("ismrmrd", "Other", "--data.image_size=16"),
        ("ismrmrd", "SIEMENS", "--data.max_slices=99"),
        ("vd", "SIEMENS", "--data.max_slices=99"),
    ],
)
def test_slices_are_in_anatomical_order_and_nifti_puts_them_in_place(name, vendor, option):
    centre, depths, readouts = np.array([10, -20, 30]), (0, 12, 6), []
    for contrast, number in np.ndindex(2, 3):
        kspace = (1 + number + contrast) * dot((64, 32), (36, 10))
        position = tuple(centre + depths[number] * TILTED[2])
        readouts += lines_of(kspace, None, None, position, slice=number, contrast=contrast)
    protocol = Protocol((64, 32), 2, (2, 3, 5), directions=TILTED.tolist(), vendor=vendor)
    WRITERS[name]("a", readouts, protocol)
    direct(option)
    peaks = stored("out")["a"].max((1, 2))
    np.testing.assert_allclose(peaks / peaks[0], [1, 3, 2, 2, 4, 3], rtol=0.01)
    assert rows()[4]["label"] == "position 1, contrast 1"
    place, image = brightest("out/nifti/a_reconstruction.nii.gz")
    # Siemens makes images by a forward FFT, so its k-space runs the other way.
    offset = (4 * 2 * TILTED[0] - 6 * 3 * TILTED[1]) * (-1 if vendor == "SIEMENS" else 1)
    np.testing.assert_allclose(place, centre + 6 * TILTED[2] + offset, atol=0.01)
    assert image.shape[2:] == (3, 2)


def test_slices_that_are_no_stack_get_a_nifti_each():
    kspace, depths = dot((40, 32), (20, 16)), (0, 5, 40)
    readouts = [
        r for n, z in enumerate(depths) for r in lines_of(kspace, position=(0, 0, z), slice=n)
    ]
    write_ismrmrd("a", readouts, PLAIN)
    direct()
    places = [brightest(f"out/nifti/a_{n}_reconstruction.nii.gz")[0] for n in range(3)]
    np.testing.assert_allclose(places, [(0, 0, z) for z in depths], atol=0.01)


@pytest.mark.parametrize(("depth", "count"), [(14, 16), (6, 6)])
def test_a_3d_scan_is_cut_along_its_readout_or_if_thin_its_partitions(write, depth, count):
    kspace = dot((32, 20, depth), (19, 6, 4))
    protocol = Protocol((32, 20, depth), 2, (2, 3, 4), directions=TILTED.tolist(), vendor="Siemens")
    found = np.stack([one.values for one in slices_of(write(lines_of(kspace), protocol))])
    expected = np.moveaxis(centred_ifft(kspace, (1,))[:, 8:24], 1, 0)
    if depth < 11:
        expected = np.moveaxis(centred_ifft(kspace, (3,)), 3, 0)
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert len(found) == count
    images = abs(centred_ifft(found, (2, 3))).sum(1)
    images = images[:, 8:24] if depth < 11 else images  # Without the oversampling.
    (series,) = reader_of("a").series(images.shape[1:])
    voxel = np.unravel_index(images.argmax(), images.shape)
    offset = np.multiply((3, -4, 4 - depth // 2), protocol.voxel) @ TILTED
    place = nibabel.affines.apply_affine(series.affine, voxel) * [-1, -1, 1]
    np.testing.assert_allclose(place, -offset, atol=0.01)


@pytest.mark.parametrize(("samples", "depth"), [(24, 12), (32, 6)])
def test_a_3d_scan_is_exported_in_place(samples, depth):
    shape = (samples, 20, depth)
    protocol = Protocol(shape, 2, (2, 3, 4), directions=TILTED.tolist(), vendor="Siemens")
    write_vd("a", lines_of(dot(shape, (samples // 2 + 3, 6, 4))), protocol)
    direct("--trainer.logger=false")
    offset = np.multiply((3, -4, 4 - depth // 2), protocol.voxel) @ TILTED
    place = brightest("out/nifti/a_reconstruction.nii.gz")[0]
    np.testing.assert_allclose(place, -offset, atol=0.01)


@pytest.mark.parametrize(
    ("change", "protocol", "words"),
    [
        (lambda n, r: replace(r, flag="reversed" if n % 2 else None), PLAIN, "is an EPI scan"),
        (lambda n, r: r, replace(PLAIN, bands=2), "simultaneous multi-slice"),
        (lambda n, r: replace(r, counters={}), PLAIN, "stored no line counters"),
        (lambda n, r: r, replace(PLAIN, trajectory="radial"), "radial scan.*kspace.trajectory"),
        (lambda n, r: replace(r, flag="noise"), PLAIN, "only noise"),
        (lambda n, r: replace(r, values=r.values * np.nan), PLAIN, "NaN"),
        (lambda n, r: r, Protocol((40, 9000)), "limit"),
    ],
)
def test_what_cannot_be_reconstructed_is_refused_by_name(write, kspace, change, protocol, words):
    readouts = [change(number, readout) for number, readout in enumerate(lines_of(kspace))]
    with pytest.raises(InputError, match=f"^a .*{words}"):
        tasks_of(write(readouts, protocol))


def test_nothing_of_the_patient_reaches_an_output(kspace, predict, capfd):
    Path("in").mkdir()
    for name, writer in WRITERS.items():
        writer(f"in/{name}", lines_of(kspace), PLAIN)
    predict("kspace.yaml", "--data.path=in", "--nifti=true")
    assert len(stored("out")) == len(WRITERS)
    written = [path for path in Path().rglob("*") if path.is_file() and path.parts[0] != "in"]
    assert len(written) > 8
    contents = [(gzip.decompress if p.suffix == ".gz" else bytes)(p.read_bytes()) for p in written]
    everything = b"".join(contents) + "".join(capfd.readouterr()).encode()
    for secret in map(str.encode, PATIENT.values()):
        assert all(secret in Path("in", name).read_bytes() for name in WRITERS)
        assert secret not in everything


def test_reading_ismrmrd_leaves_the_warnings_as_they_were():
    program = (
        "import warnings, lightning_vrld.io.mrd as mrd, xsdata;"
        "before = [f for f in warnings.filters if f[0] == 'default']; mrd._library();"
        "assert before == [f for f in warnings.filters if f[0] == 'default']"
    )
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == 0
