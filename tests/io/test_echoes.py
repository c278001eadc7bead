"""Echoes that a scan counts as lines are separated or refused, and single images are left alone."""

from dataclasses import replace

import numpy as np
import pytest

from lightning_vrld import InputError
from lightning_vrld.mri.coils import birdcage_maps
from tests.raw_files import (
    WRITERS,
    Protocol,
    centred_fft,
    lines_of,
    slices_of,
    tasks_of,
    white,
    write_ismrmrd,
    write_vd,
)


def echoes_of(image, count, coils=4, field=1.0):
    """Return (coils, samples, lines, echoes), oversampled, with decay and off-resonance."""
    image = np.pad(image, ((len(image) // 2,) * 2, (0, 0)))
    x, y = np.meshgrid(*(np.linspace(-1, 1, side) for side in image.shape), indexing="ij")
    evolution = 0.8 ** (1.5 - image) * np.exp(1j * field * (x + y**2 + 0.5))
    maps = birdcage_maps(coils, image.shape).numpy() if coils > 1 else np.ones((1, 1, 1))
    images = np.stack([maps * image * evolution**echo for echo in range(count)], -1)
    return (centred_fft(images, (1, 2)) + white(*images.shape, std=0.004)).astype("c8")


def interleaved(kspace):
    return kspace.reshape(*kspace.shape[:2], -1)


def assert_separated(kspace):
    tasks = tasks_of("a")
    found = [task.reader.read(task.index) for task in tasks]
    np.testing.assert_array_equal(np.stack([one.values for one in found], -1), kspace)
    assert tasks[1].label == "a, slice 1 (contrast 1)"
    assert f"{kspace.shape[-1]} echoes" in found[0].assumed[0]
    return found[0]


@pytest.mark.parametrize(
    ("name", "count"), [("ismrmrd", 2), ("ismrmrd", 3), ("ismrmrd", 4), ("vb", 2), ("vd", 3)]
)
@pytest.mark.parametrize("counts_all", [False, True])
def test_interleaved_echoes_become_contrasts(head, name, count, counts_all):
    kspace, stated = echoes_of(head(48), count), count if counts_all else 1
    protocol = Protocol((96, 48 * stated), 2, (2, 2 / stated, 5))
    WRITERS[name]("a", lines_of(interleaved(kspace)), protocol)
    assert assert_separated(kspace).crop == (48, 48)


@pytest.mark.parametrize(("coils", "field"), [(1, 0.5), (8, 0), (8, 3)])
def test_echoes_are_found_with_one_coil_and_at_any_off_resonance(head, coils, field):
    kspace = echoes_of(head(64), 3, coils, field)
    write_ismrmrd("a", lines_of(interleaved(kspace)), Protocol((128, 64), 2))
    assert_separated(kspace)


def test_echoes_that_follow_each_other_are_separated(head):
    kspace = echoes_of(head(48), 3)
    write_ismrmrd("a", lines_of(interleaved(kspace.swapaxes(2, 3))), Protocol((96, 48), 2))
    assert_separated(kspace)


@pytest.mark.parametrize("flag", ["reversed", None])
def test_bipolar_echoes_are_turned_round_whether_or_not_they_are_flagged(head, flag):
    kspace = echoes_of(head(48), 3)
    readouts = lines_of(interleaved(kspace))
    readouts[1::3] = [replace(r, values=r.values[:, ::-1], flag=flag) for r in readouts[1::3]]
    write_ismrmrd("a", readouts, Protocol((96, 48), 2))
    assert_separated(kspace)


def test_a_header_of_another_matrix_cuts_nothing_away(head):
    kspace = echoes_of(head(64), 3)[:, ::2]
    write_ismrmrd("a", lines_of(interleaved(kspace)), Protocol((32, 16), 2))
    assert assert_separated(kspace).crop == (64, 64)


def test_slices_and_partitions_keep_their_echoes(head):
    kspace = echoes_of(head(32), 3)
    volume = interleaved(kspace)[..., None] * [0, 1, 3, 1]
    readouts = [r for n in (0, 1) for r in lines_of(volume, position=(0, 0, 50 * n), slice=n)]
    write_ismrmrd("a", readouts, Protocol((64, 32, 4), 2))
    found = slices_of("a")
    assert len(found) == 3 * 2 * 4
    np.testing.assert_allclose(found[-2].values, kspace[..., 2] * 5 / 2, atol=1e-4)


def test_noisy_echoes_are_found_where_the_header_confirms_them(head):
    clean = echoes_of(head(64), 3)
    kspace = (clean + white(*clean.shape, std=0.1, seed=1)).astype("c8")
    write_ismrmrd("a", lines_of(interleaved(kspace)), Protocol((128, 64), 2))
    assert_separated(kspace)


@pytest.mark.parametrize("name", ["a", "a.npy"])
def test_echoes_that_no_header_confirms_are_refused(head, name):
    strip = interleaved(echoes_of(head(48), 3))
    write_ismrmrd("a", lines_of(strip), Protocol((96, 144), 2))
    np.save("a.npy", strip)
    with pytest.raises(InputError, match=r"looks like 3 echoes.*ECO label.*as_stored true"):
        tasks_of(name)
    assert len(tasks_of(name, as_stored=True)) == 1


@pytest.mark.parametrize(("lines", "noise"), [(16, 0), (64, 0.5)])
@pytest.mark.parametrize("count", [2, 3])
def test_echoes_that_are_too_small_or_faint_to_confirm_the_header_are_refused(
    head, lines, noise, count
):
    clean = interleaved(echoes_of(head(lines), count))
    strip = (clean + white(*clean.shape, std=noise, seed=1)).astype("c8")
    write_ismrmrd("a", lines_of(strip), Protocol((2 * lines, lines), 2))
    with pytest.raises(InputError, match=rf"looks like {count} echoes.*as_stored true"):
        tasks_of("a")
    assert len(tasks_of("a", as_stored=True)) == 1


CLEAN = {
    "phase oversampling": lambda head: np.pad(head(48), ((0, 0), (48, 48))),
    "a long object": lambda head: head(144)[48:96],
    "a square": lambda head: np.pad(np.ones((24, 48)), ((12, 12), (48, 48))),
}


@pytest.mark.parametrize("kind", CLEAN)
@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("step", [1, 3])
@pytest.mark.parametrize("stated", [48, 144])
def test_one_image_of_many_lines_is_left_alone(head, kind, coils, step, stated):
    kspace = echoes_of(CLEAN[kind](head), 1, coils)[..., 0]
    lines = np.union1d(range(0, 144, step), [*range(66, 78), 143])
    write_vd("a", lines_of(kspace, lines), Protocol((96, stated), 2, centre=(72, 0)))
    (found,) = slices_of("a")
    np.testing.assert_array_equal(found.values, kspace * np.isin(np.arange(144), lines))
    assert found.assumed == ()


@pytest.mark.parametrize("bipolar", [False, True])
def test_the_direction_of_echoes_shows_even_if_their_phases_are_unlike(head, bipolar):
    # One coil, and tissue of two kinds, as water and fat are, that turn against each other.
    image = np.pad(head(64).T, ((32, 32), (0, 0)))
    images = np.stack([image, image * np.exp(1.2j * (image > 0.5))], -1)[None]
    kspace = (centred_fft(images, (1, 2)) + white(*images.shape, std=0.004)).astype("c8")
    stored = np.stack([kspace[..., 0], kspace[:, :: 1 - 2 * bipolar, :, 1]], -1)
    write_ismrmrd("a", lines_of(interleaved(stored)), Protocol((128, 64), 2))
    assert_separated(kspace)


def test_two_faint_echoes_whose_lines_make_a_square_are_refused(head):
    clean = interleaved(echoes_of(head(48)[:, ::2], 2))
    write_ismrmrd("a", lines_of(clean + white(*clean.shape, std=0.5)), Protocol((96, 24), 2))
    with pytest.raises(InputError, match="looks like 2 echoes"):
        tasks_of("a")
