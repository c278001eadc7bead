"""Delays, off-resonance, spikes, motion and coil maps are fitted, reported, and can be given."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import lightning_vrld as vrld
from lightning_vrld.core import HOST
from lightning_vrld.mri.coils import birdcage_maps
from tests.builders import coil_kspace, folded
from tests.raw_files import (
    WRITERS,
    Protocol,
    centred_fft,
    exact_samples,
    lines_of,
    radial,
    spiral,
    white,
)

SIDE = 80
LINES = (np.arange(SIDE) % 2 == 0) | (abs(np.arange(SIDE) - 39.5) < 8)


def scan_of(values, **options):
    return vrld.KSpace(values, **options).scan(0, HOST)


def fits_of(scan):
    return {fit.name: np.asarray(fit.value) for fit in scan.fits}


def phased(image):
    return image * np.exp(1j * np.linspace(0, 2, image.shape[1]))


def along(image, positions, delays=(0, 0, 0), cycles=0.0):
    """Measure readouts that lag by so many samples, off resonance by so many cycles in each."""
    speeds = np.gradient(positions, axis=1)
    actual = positions + speeds * delays[:2] + speeds[..., ::-1] * delays[2]
    samples = exact_samples(phased(image) * birdcage_maps(6, image.shape).numpy(), actual)
    times = np.arange(positions.shape[1]) - np.linalg.norm(positions[0], axis=1).argmin()
    return samples * np.exp(2j * np.pi * cycles * times / len(times)) + white(
        *samples.shape, std=0.004
    )


def on_lines(images, lines=LINES):
    """Measure each line (W,) of its own image, through coils that keep still."""
    maps, kspace = birdcage_maps(6, (SIDE, SIDE)).numpy(), white(6, SIDE, SIDE, std=0.004)
    for line in np.flatnonzero(lines):
        kspace[..., line] += centred_fft(maps * images(line), (1, 2))[..., line]
    return kspace * lines


def shifted(image, shifts, lines=LINES):
    spectrum = np.fft.fft2(phased(image))
    return on_lines(lambda line: np.fft.ifft2(ndimage.fourier_shift(spectrum, shifts[line])), lines)


def miss(result, image):
    return np.sqrt(np.mean((result.reconstruction - image)[image > 0.1] ** 2))


@pytest.mark.parametrize("cycles", [0, -1.3])
@pytest.mark.parametrize("delays", [(0, 0, 0), (0.3, -0.2, 0), (1.5, 2.1, 0.3)])
def test_the_delays_and_the_off_resonance_of_spokes_are_found(head, delays, cycles):
    positions = radial(25, 48)
    fits = fits_of(scan_of(along(head(48), positions, delays, cycles), trajectory=positions))
    assert list(fits) == ["gradient_delay"] * any(delays) + ["off_resonance"] * bool(cycles)
    np.testing.assert_allclose(fits.get("gradient_delay", 0), delays, atol=0.02)
    assert fits.get("off_resonance", 0) == pytest.approx(cycles, abs=0.05)


def missed(reason):
    return pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)


@pytest.mark.parametrize(
    ("turns", "cycles"),
    [
        *((3, cycles) for cycles in (0, 0.5, -2.2)),
        *((1.2, cycles) for cycles in (0, 0.5)),
        pytest.param(1.2, -2.2, marks=missed("None is found: aliases outweigh the blur.")),
    ],
)
def test_a_spiral_is_brought_into_focus(head, turns, cycles):
    positions = spiral(6, 48, turns)
    scan = scan_of(along(head(48), positions, cycles=cycles), trajectory=positions, image_size=48)
    assert fits_of(scan) == pytest.approx({"off_resonance": cycles} if cycles else {}, abs=0.06)


@pytest.mark.parametrize("cycles", [0, 0.4, 1])
def test_spokes_from_the_centre_are_brought_into_focus(head, cycles):
    halves = radial(40, 48)[:, 48:]
    positions = np.concatenate([halves, -halves])
    scan = scan_of(along(head(48), positions, cycles=cycles), trajectory=positions)
    assert fits_of(scan) == pytest.approx({"off_resonance": cycles} if cycles else {}, abs=0.06)


def test_the_lines_of_a_full_array_may_be_its_rows(head):
    shifts = np.outer(np.arange(SIDE) % 2, (1, -0.6))
    values = shifted(head(SIDE), shifts, np.ones(SIDE, bool)).swapaxes(1, 2)
    found = scan_of(values)
    np.testing.assert_allclose(fits_of(found)["shifts"], shifts[:, ::-1], atol=0.1)
    given = scan_of(values, shifts=fits_of(found)["shifts"])
    np.testing.assert_allclose(given.guess, found.guess, atol=1e-4)


def test_spokes_are_as_good_as_clean_ones_and_their_fits_can_be_given_or_turned_off(head):
    positions = radial(25, 48)
    ways = positions[:, -1] / np.linalg.norm(positions[:, -1], axis=1, keepdims=True)
    gains = np.exp(0.2 * np.exp(-np.arange(25) / 6) + 0.25j * ways[:, 0])
    values = along(head(48), positions, (0.8, 0.5, 0), 0.7) * (gains / abs(gains).mean())[:, None]

    def run(values, **options):
        scan = vrld.KSpace(values, trajectory=positions, noise_floor=False, **options)
        return vrld.reconstruct(scan, holdout=False, options={"calls": 12})

    fitted, clean = run(values), miss(run(along(head(48), positions)), head(48))
    assert list(fitted.fitted) == ["gradient_delay", "off_resonance", "readout_gains"]
    given = run(values, **{name: fit["value"] for name, fit in fitted.fitted.items()})
    off = run(values, **dict.fromkeys(fitted.fitted, 0))
    assert max(miss(fitted, head(48)), miss(given, head(48))) < 1.3 * clean
    assert miss(off, head(48)) > 3 * clean
    assert given.fitted == off.fitted == {}


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("places", [[(15, 60)], [(20, 8), (21, 8), (22, 8), (66, 44)]])
def test_spikes_on_a_grid_are_found_and_filled_in(head, places, turned):
    clean = coil_kspace(head(SIDE), 6) * LINES
    spiked = clean.copy()
    for number, (row, column) in enumerate(places):
        spiked[:, row, column] += (
            0.2 * abs(clean).max() * np.exp(1j * np.arange(6) ** 2 * (number + 1))
        )
    if turned:
        clean, spiked, places = (
            clean.swapaxes(1, 2),
            spiked.swapaxes(1, 2),
            [p[::-1] for p in places],
        )
    assert sorted(map(tuple, fits_of(scan_of(spiked))["spikes"].tolist())) == sorted(places)
    images = [
        (scan := scan_of(values, spikes=spikes, shifts=0)).output(scan.guess)
        for values, spikes in ((clean, None), (spiked, None), (spiked, places), (spiked, 0))
    ]
    found, given, off = ((image - images[0]).norm() for image in images[1:])
    assert max(found, given) < 0.03 * off


def test_a_spike_on_a_spoke_is_found(head):
    values = along(head(48), positions := radial(25, 48))
    values[:, 7, 20] += 0.2 * abs(values).max() * np.exp(1j * np.arange(6) ** 2)
    assert fits_of(scan_of(values, trajectory=positions))["spikes"].tolist() == [[7, 20]]


@pytest.mark.parametrize("lines", [LINES, True])
def test_the_peaks_of_a_tagged_image_are_no_spikes(head, lines):
    tags = (1 + np.cos(1.3 * np.arange(SIDE))) * (1 + np.cos(1.1 * np.arange(SIDE)))[:, None]
    assert not scan_of(coil_kspace((head(SIDE) * tags).astype("f4"), 6) * lines).fits


@pytest.mark.parametrize("turned", [False, True])
def test_shots_that_take_turns_are_brought_to_one_position(head, turned):
    shifts = np.array([(0, 0), (1.2, -0.5), (-0.6, 1.5)])[(np.cumsum(LINES) - LINES[:41].sum()) % 3]
    values = shifted(head(SIDE), shifts)
    scan = scan_of(values.swapaxes(1, 2) if turned else values)
    np.testing.assert_allclose(
        fits_of(scan)["shifts"][:, :: 1 - 2 * turned], shifts[LINES], atol=0.1
    )
    assert (scan.flags, scan.eigenvalue_weight) == ((), None)


@pytest.mark.parametrize(
    ("writer", "lines"),
    [
        *((writer, np.s_[10:-10]) for writer in WRITERS),
        pytest.param("vd", np.s_[:], marks=missed("A faint line falls on the jump's wrong side.")),
    ],
)
def test_a_raw_file_gives_the_order_of_its_lines(head, writer, lines):
    order, shifts = np.random.default_rng(0).permutation(SIDE), np.zeros((SIDE, 2))
    shifts[order[SIDE // 2 :]] = 1.5, -1  # One jump, halfway through lines in no order.
    shifts -= shifts[SIDE // 2]
    values = shifted(head(SIDE), shifts, np.ones(SIDE, bool))
    WRITERS[writer]("a", lines_of(values, order), Protocol((SIDE, SIDE)))
    found = fits_of(vrld.read("a").scan(0, HOST))["shifts"]
    np.testing.assert_allclose(found[lines], shifts[lines], atol=0.1)


def wandering(image, positions, shifts, delay=0):
    """Measure each readout of an image that has its own shift, through coils that keep still."""
    spectrum, maps = np.fft.fft2(phased(image)), birdcage_maps(6, image.shape).numpy()
    actual = positions + np.gradient(positions, axis=1) * delay
    images = (np.fft.ifft2(ndimage.fourier_shift(spectrum, shift)) for shift in shifts)
    pairs = zip(images, actual[:, None], strict=True)
    samples = np.concatenate([exact_samples(one * maps, path) for one, path in pairs], 1)
    return samples + white(*samples.shape, std=0.004)


READOUTS = {"radial": radial(25, 48), "spiral": spiral(6, 48, 3)}


@pytest.mark.parametrize("kind", READOUTS)
def test_readouts_of_a_moving_head_are_as_good_as_still_ones_and_shifts_can_be_given(head, kind):
    positions, image = READOUTS[kind], np.pad(head(42), 3)
    shifts = np.outer(np.sin(np.arange(len(positions)) * 7 / len(positions)), (1, -0.7))
    shifts -= shifts.mean(0)

    def run(path, **options):
        values = wandering(image, positions, path)
        scan = vrld.KSpace(values, trajectory=positions, image_size=48, **options)
        return vrld.reconstruct(scan, holdout=False, options={"calls": 12})

    def registered(result):  # A head that moves has no one position.
        gap = phase_cross_correlation(
            result.reconstruction, image, upsample_factor=50, normalization=None
        )[0]
        return miss(result, abs(np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(image), gap))))

    still, fitted = run(0 * shifts), run(shifts)
    given = run(shifts, shifts=fitted.fitted["shifts"]["value"])
    assert (still.fitted, given.fitted, fitted.flags) == ({}, {}, [])
    assert np.sqrt(np.mean((fitted.fitted["shifts"]["value"] - shifts) ** 2)) < 0.15
    errors = [registered(result) for result in (still, fitted, given, run(shifts, shifts=0))]
    assert max(errors[1:3]) < 1.3 * errors[0] < errors[3] / 2


@missed("Shifts across the spokes come out too small, so the image lies 0.1 pixels off.")
def test_spokes_of_a_moving_head_show_it_at_its_mean_position(head):
    positions, image = READOUTS["radial"], np.pad(head(42), 3)
    shifts = np.outer(np.sin(np.arange(25) * 7 / 25), (1, -0.7))

    def error(path):
        scan = vrld.KSpace(wandering(image, positions, path), trajectory=positions, image_size=48)
        return miss(vrld.reconstruct(scan, holdout=False, options={"calls": 12}), image)

    assert error(shifts - shifts.mean(0)) < 1.3 * error(0 * shifts)


def test_a_jump_among_spokes_in_order_is_no_fault_of_the_scanner(head):
    positions, shifts = radial(60, 48), np.outer(np.arange(60) > 35, (2, -1))
    values = wandering(np.pad(head(42), 3), positions, shifts)
    fits = fits_of(scan_of(values, trajectory=positions))
    assert list(fits) == ["shifts"]
    assert np.sqrt(np.mean((fits["shifts"] - shifts + shifts.mean(0)) ** 2)) < 0.15


def test_delays_are_found_behind_motion(head):
    positions, shifts = READOUTS["radial"], np.outer(np.arange(25) % 2, (1.5, 1))
    values = wandering(np.pad(head(42), 3), positions, shifts, delay=0.6)
    fits = fits_of(scan_of(values, trajectory=positions))
    assert list(fits) == ["gradient_delay", "shifts"]
    np.testing.assert_allclose(fits["gradient_delay"], (0.6, 0.6, 0), atol=0.05)
    with pytest.raises(vrld.InputError, match="each of the 25 readouts"):
        scan_of(values, trajectory=positions, shifts=[[0, 1]])


@pytest.mark.parametrize("kind", READOUTS)
def test_a_rotation_between_readouts_is_flagged_and_widens_the_error_bar(head, kind):
    positions, image = READOUTS[kind], head(48)
    values = along(image, positions)
    values[:, 1::3] = along(ndimage.rotate(image, 5, reshape=False), positions)[:, 1::3]
    result = vrld.reconstruct(vrld.KSpace(values, trajectory=positions, image_size=48))
    assert "motion" in result.flags
    assert np.sqrt(np.mean(result.std[image > 0.1] ** 2)) > 0.6 * miss(result, image)


@pytest.mark.parametrize(
    "pixels", [2, 2.5, pytest.param(3, marks=missed("Some lines end 0.48 pixels off."))]
)
def test_two_shots_get_no_jumps_besides(head, pixels):
    lines = (np.arange(SIDE) % 3 == 0) | (abs(np.arange(SIDE) - 39.5) < 8)
    shifts = np.outer(np.arange(SIDE) % 2, (0, pixels))
    found = fits_of(scan_of(shifted(head(SIDE), shifts, lines)))["shifts"]
    np.testing.assert_allclose(found, shifts[lines], atol=0.1)


def test_a_moved_head_is_nearly_as_good_as_a_still_one_and_its_shifts_can_be_given(head):
    def run(pixels, **options):
        scan = vrld.KSpace(
            shifted(head(SIDE), np.outer(np.arange(SIDE) % 4 == 2, pixels)), **options
        )
        return vrld.reconstruct(scan, holdout=False, options={"calls": 12})

    still, fitted = run((0, 0)), run((1, 1))
    given = run((1, 1), shifts=fitted.fitted["shifts"]["value"])
    assert still.fitted == given.fitted == {}
    errors = [miss(result, head(SIDE)) for result in (still, fitted, given, run((1, 1), shifts=0))]
    assert max(errors[1:3]) < 1.3 * errors[0] < errors[3] / 2


def test_a_drift_is_refitted_while_sampling_and_flagged(head):
    shifts = np.outer(np.arange(SIDE) / SIDE - 0.5, (3, 4))
    lines = (np.arange(SIDE) % 3 == 1) | (abs(np.arange(SIDE) - 39.5) < 8)
    values = shifted(head(SIDE), shifts, lines)
    result = vrld.reconstruct(vrld.KSpace(values), save_samples=True)
    apart = phase_cross_correlation(*result.samples, upsample_factor=100, normalization=None)[0]
    assert abs(apart).max() < 0.05
    first, last = fits_of(scan_of(values))["shifts"], result.fitted["shifts"]["value"]
    assert np.std(last - shifts[lines], 0).max() < 0.15
    assert np.abs(last - first).max() > 0.02
    assert result.flags == ["motion"]


def test_the_refit_of_a_drift_is_closer_than_autofocus(head):
    shifts = np.outer(np.arange(SIDE) / SIDE - 0.5, (3, 4))
    values = shifted(head(SIDE), shifts)
    first = fits_of(scan_of(values))["shifts"]
    last = vrld.reconstruct(vrld.KSpace(values)).fitted["shifts"]["value"]
    before, after = (np.std(found - shifts[LINES], 0).max() for found in (first, last))
    assert after < min(0.9 * before, 0.2)


@pytest.mark.parametrize(
    ("change", "lines"),
    [("rotation", LINES), ("another plane", LINES), ("another contrast", np.ones(SIDE, bool))],
)
def test_motion_that_is_no_shift_is_flagged_and_widens_the_error_bar(head, change, lines):
    image = head(SIDE)
    other = {
        "rotation": ndimage.rotate(image, 3, reshape=False),
        "another plane": 0.7 * image + 0.3 * image.T,
        "another contrast": 0.7 * image + 0.18 * (image > 0.1) * (1 - image),
    }[change]
    is_second = np.arange(SIDE) % 2 == 1 if lines.all() else np.arange(SIDE) % 4 == 2
    result = vrld.reconstruct(
        vrld.KSpace(on_lines(lambda n: phased(other if is_second[n] else image), lines))
    )
    assert "motion" in result.flags
    assert np.sqrt(np.mean(result.std[image > 0.1] ** 2)) > 0.6 * miss(result, image)


@pytest.mark.parametrize(
    "first",
    [46, pytest.param(56, marks=missed("So far out in k-space, autofocus gains too little."))],
)
def test_one_turn_of_the_head_is_flagged(head, first):
    turned = ndimage.rotate(head(SIDE), 4, reshape=False)
    values = on_lines(lambda n: phased(turned if n >= first else head(SIDE)))
    assert "motion" in scan_of(values).flags


@pytest.mark.parametrize(
    "kind", ["noisy", "folded", "phase at the scalp", "partial Fourier", "one coil"]
)
def test_a_still_head_is_left_alone(head, kind):
    outline = ndimage.binary_fill_holes(head(SIDE) > 0.1)
    scalp = (outline & ~ndimage.binary_erosion(outline, iterations=3)) * (
        kind == "phase at the scalp"
    )
    coils, noise = 1 if kind == "one coil" else 6, 0.05 if kind == "noisy" else 0.004
    values = coil_kspace(head(SIDE) * np.exp(2j * scalp), coils, noise=noise)
    lines = LINES & (np.arange(SIDE) > 20 * (kind == "partial Fourier")) | (coils == 1)
    scan = scan_of(folded(values, 44) if kind == "folded" else values * lines)
    assert (scan.fits, scan.flags, scan.eigenvalue_weight is None) == ((), (), kind != "folded")


def test_maps_from_few_lines_are_refined_on_the_others(head):
    values, mask = folded(coil_kspace(head(64), 8), 40), vrld.MaskSettings("equispaced", 2.5, 0.25)
    refined, plain = (
        vrld.reconstruct(vrld.KSpace(values, mask=mask, refine_maps=on), holdout=False).metrics[0]
        for on in (True, False)
    )
    assert refined["psnr"] > plain["psnr"] + 2
    assert (refined["map_refinement"] > 0.06, "map_refinement" in plain) == (True, False)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shifts": [[0, 1]]}, "a pair for each of the 48 measured lines"),
        ({"shifts": [[0, 1, 2]]}, "a list of pairs"),
        ({"spikes": [[3, 1]]}, "no measured row and column"),
        ({"gradient_delay": [1, 2, 3, 4]}, "one number"),
        ({"gradient_delay": 100}, "in samples"),
        ({"off_resonance": 120}, "hertz times"),
        ({"off_resonance": np.inf}, "must be finite"),
        ({"gradient_delay": 1}, "needs a trajectory"),
    ],
)
def test_a_value_that_cannot_be_right_is_refused(head, options, words):
    with pytest.raises(vrld.InputError, match=words):
        scan_of(coil_kspace(head(SIDE)) * LINES, **options)
