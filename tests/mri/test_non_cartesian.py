"""Radial and spiral scans, from samples that are summed term by term."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from lightning_vrld import InputError, LikelihoodSettings, MaskSettings, PosteriorSamplingModule
from lightning_vrld.methods.table import METHODS
from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.uncertainty.summary import psnr
from tests.builders import WITH_TOY, rows, stored
from tests.raw_files import (
    Protocol,
    Readout,
    exact_samples,
    radial,
    slices_of,
    spiral,
    tasks_of,
    white,
    write_bart,
    write_ismrmrd,
    write_mat73,
    write_vd,
)

SPOKES = radial(14, 32)


def measure(image, positions, coils=6, noise=0.005):
    phase = torch.exp(1j * torch.linspace(0, 2, image.shape[1]))
    images = (birdcage_maps(coils, image.shape) * phase).numpy() * image
    return exact_samples(images, positions) + white(coils, *positions.shape[:-1], std=noise)


def save(samples, positions):
    np.save("a.npy", samples)
    np.save("where.npy", positions)


def task_of(samples, positions, **options):
    save(samples, positions)
    return tasks_of("a.npy", trajectory="where.npy", **options)[0]


def solve(task, calls=16, **options):
    model = PosteriorSamplingModule("mri", options={"calls": calls, "sigma_max": 2}, **options)
    return model.predict_step(task)


def score(image, truth):
    return psnr(torch.as_tensor(image), torch.as_tensor(truth))


@pytest.fixture
def samples(head):
    return measure(head(32), SPOKES)


@pytest.mark.parametrize(
    "positions", [radial(20, 64), spiral(6, 64, 1.8)], ids=["radial", "spiral"]
)
def test_the_image_beats_gridding_and_its_error_bar_is_honest(head, positions):
    result = solve(task_of(measure(head(64), positions), positions, noise_floor=False), 32)
    mean, inside = result.maps["reconstruction"], head(64) > 0.1
    assert score(mean, head(64)) > max(32, score(result.maps["baseline"], head(64)) + 8)
    ratio = np.linalg.norm(result.maps["std"][inside]) / np.linalg.norm((mean - head(64))[inside])
    assert 0.7 < ratio < 1.4
    assert result.row["residual"] * result.row["noise_std"] == pytest.approx(0.005, rel=0.15)
    assert (result.row["flags"], result.row["assumed"]) == ("", "")


def test_the_baseline_of_a_full_scan_is_the_image(head):
    positions = radial(110, 64)
    scan = task_of(measure(head(64), positions), positions).scan()
    assert score(scan.output(scan.guess), head(64)) > 32
    assert scan.facts["acceleration"] == pytest.approx(4 / np.pi, rel=0.08)  # A disc in a square.


@pytest.mark.parametrize("estimator", ["sgld", "ml_vrld", "sl_vrld"])
def test_every_estimator_works_on_some_of_the_coils(head, samples, estimator):
    task = task_of(samples, SPOKES, noise_floor=False)
    few = solve(task, likelihood=LikelihoodSettings(estimator, 2, coil_energy=None))
    assert score(few.maps["reconstruction"], head(32)) > score(few.maps["baseline"], head(32)) + 5


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"fast", "paper"}))
def test_every_method_takes_it(samples, method):
    counter = {"direct": {}, "pula": {"calls": 5}}.get(method)
    options = {METHODS[method].counter: 5} if counter is None else counter
    model = PosteriorSamplingModule("mri", method=method, options=options)
    image = model.predict_step(task_of(samples, SPOKES)).maps["reconstruction"]
    assert np.isfinite(image).all()
    assert image.shape == (32, 32)


def test_readouts_that_disagree_at_the_centre_do_not_blur_the_image(head):
    positions = radial(24, 64)
    clean = measure(head(64), positions)
    # The first readouts are stronger, as the spins have not settled.
    unsettled = clean * (1 + 0.1 * np.exp(-np.arange(24) / 4))[:, None].astype("f4")
    result = solve(task_of(unsettled, positions, noise_floor=False, readout_gains=0))
    assert "disagree near the centre" in result.row["assumed"]
    assert result.row["flags"] == ""
    assert score(result.maps["reconstruction"], head(64)) > 30


@pytest.mark.parametrize("shared", [False, True])
def test_noise_that_neighbouring_samples_share_counts_once(head, shared):
    positions = spiral(6, 64, 1.8)
    noise = (
        exact_samples(white(6, 64, 64, std=0.03), positions)
        if shared
        else white(6, 6, 400, std=0.03)
    )
    task = task_of(measure(head(64), positions, noise=0) + noise, positions)
    scan, row = task.scan(), solve(task, holdout=False).row
    once = float((1 / scan.trajectory.density).mean())
    assert scan.independence == pytest.approx(once if shared else 1, rel=0.15)
    assert row["residual"] * row["noise_std"] == pytest.approx(0.03, rel=0.12)


def test_an_object_that_is_wider_than_the_image_leaves_no_streaks(head):
    positions = radial(32, 64)
    result = solve(task_of(measure(head(64), positions), positions * 0.625, noise_floor=False))
    middle = head(64)[12:52, 12:52] * 40 / 64  # As the FFT of the smaller image scales it.
    assert "wider than the image" in result.row["assumed"]
    assert score(result.maps["reconstruction"], middle) > 30


def in_3d(positions):
    return np.pad(positions, ((0, 0), (0, 0), (0, 1)))


def readouts_of(samples, positions=None, **counters):
    return [
        Readout(
            samples[:, n], {"line": n, **counters}, path=None if positions is None else positions[n]
        )
        for n in range(samples.shape[1])
    ]


def bart(samples):
    write_bart("a.cfl", samples.T[None])
    write_bart("t.cfl", in_3d(SPOKES).T)
    return "a.cfl", {"trajectory": "t"}


def bart_beside(samples):
    Path("in").mkdir()
    write_bart("in/a.cfl", samples.T[:, :, None])
    write_bart("in/a_trajectory.cfl", in_3d(SPOKES).T)
    return "in", {}


def numpy_as(data, where, **options):
    def write(samples):
        save(data(samples), where(SPOKES))
        return "a.npy", {"trajectory": "where.npy", **options}

    return write


def as_complex(positions):
    return positions[..., 0] + 1j * positions[..., 1]


def matlab(save_as, **trajectory):
    def write(samples):
        save_as("a.mat", {"data": samples.T, "w": np.ones((64, 14)), **trajectory})
        return "a.mat", {}

    return write


def hdf5(samples):
    with h5py.File("a.h5", "w") as file:
        file["kspace"], file["trajectory"] = samples, SPOKES
    return "a.h5", {}


def ismrmrd(path, name="radial"):
    def write(samples):
        write_ismrmrd("a", readouts_of(samples, path), Protocol((64, 32), 2, trajectory=name))
        return "a", {}

    return write


def siemens(counted):
    def write(samples):
        readouts = readouts_of(samples)
        readouts = readouts[::-1] if counted else [replace(r, counters={}) for r in readouts]
        write_vd("a", readouts, Protocol((64, 32), 2, trajectory="radial"))
        write_bart("t.cfl", in_3d(SPOKES).T)
        return "a", {"trajectory": "t.hdr"}

    return write


WEIGHTED = np.concatenate([SPOKES / 32, np.linalg.norm(SPOKES, axis=-1, keepdims=True)], -1)
WAYS = {
    "bart": bart,
    "bart, found by its name": bart_beside,
    "coils last": numpy_as(np.transpose, np.transpose),
    "transposed against each other": numpy_as(np.transpose, np.copy),
    "one list": numpy_as(lambda y: y.reshape(6, -1), lambda k: k.reshape(-1, 2)),
    "one list of data": numpy_as(lambda y: y.reshape(6, -1), np.copy),
    "one list of positions": numpy_as(np.copy, lambda k: k.reshape(-1, 2)),
    "complex, within a half": numpy_as(np.copy, lambda k: as_complex(k) / 32, size=32),
    "radians": numpy_as(np.copy, lambda k: k * np.pi / 16, size=32),
    "matlab 5": matlab(scipy.io.savemat, k=as_complex(SPOKES).T),
    "matlab 7.3": matlab(write_mat73, kx=SPOKES[..., 0].T, ky=SPOKES[..., 1].T),
    "hdf5": hdf5,
    "ismrmrd": ismrmrd(SPOKES),
    "ismrmrd, called cartesian": ismrmrd(SPOKES, "cartesian"),
    "ismrmrd, over the oversampled field": ismrmrd(2 * SPOKES),
    "ismrmrd, within a half, with weights": ismrmrd(WEIGHTED),
    "siemens": siemens(counted=True),
    "siemens, with no counters": siemens(counted=False),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_saving_gives_the_same_samples(samples, way):
    path, options = WAYS[way](samples)
    (task,) = tasks_of(path, **options)
    raw = task.reader.read(0)
    trajectory = task.measurement._non_cartesian(raw).trajectory
    np.testing.assert_array_equal(raw.values, samples.reshape(6, -1))
    np.testing.assert_allclose(trajectory.positions, SPOKES.reshape(-1, 2), atol=1e-4)
    np.testing.assert_array_equal(raw.readouts, np.arange(14).repeat(64))
    assert trajectory.shape == (32, 32)


UNITS = {"1/mm": 1, "1/cm": 10, "1/m": 1000, "rad/mm": 2 * np.pi, "rad/m": 2000 * np.pi}
PATHS = {"radial": SPOKES, "short spokes": SPOKES[:, 6:-6], "spiral": 0.99 * spiral(4, 32, 2, 100)}


def placed(cycles, scale, pixel):
    """Store positions in another unit, with a header. Return them in cycles, as they are read."""
    samples = exact_samples(np.outer(*[np.hanning(32)] * 2)[None], cycles)
    protocol = Protocol((64, 32), 2, (pixel, pixel, 5), trajectory="radial")
    write_ismrmrd("a", readouts_of(samples, cycles * np.float32(scale)), protocol)
    (task,) = tasks_of("a")
    return task.measurement._non_cartesian(task.reader.read(0)).trajectory.positions


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("pixel", [0.52, 1.06, 1.25, 1.65, 3.3])
@pytest.mark.parametrize("unit", [*UNITS, "cycles", "within a half"])
def test_the_field_of_view_tells_physical_units_from_normalised_ones(path, pixel, unit):
    scale = {"cycles": 1, "within a half": 1 / 32}.get(unit) or UNITS[unit] / (32 * pixel)
    found = placed(PATHS[path], scale, pixel)
    np.testing.assert_allclose(found, PATHS[path].reshape(-1, 2), atol=1e-3)


def test_spokes_in_1_over_mm_with_no_header_end_at_the_edge_of_the_size_that_is_given(samples):
    scan = task_of(samples, SPOKES / (32 * 1.3), size=32).scan()
    np.testing.assert_allclose(scan.trajectory.positions, SPOKES.reshape(-1, 2), atol=1e-3)


def test_with_no_size_anywhere_the_image_holds_the_object(head, predict):
    positions = spiral(10, 48, 2, samples=110)  # Its samples are too far apart for the field.
    scipy.io.savemat(
        "a.mat", {"data": measure(head(48), positions).T, "k": as_complex(positions).T / 48}
    )
    predict("kspace.yaml", "--data.path=a.mat", WITH_TOY)
    assert 40 <= stored("out")["a"].shape[1] <= 60
    assert "size was chosen from the data" in rows()[0]["assumed"]
    assert '"Gridded"' in Path("out/report.html").read_text()


def test_a_smaller_image_keeps_the_field_and_the_brightness(head):
    positions = radial(110, 64)
    scan = task_of(measure(head(64), positions), positions, size=32).scan()
    assert score(scan.output(scan.guess), head(32) * head(64).mean() / head(32).mean()) > 18
    assert float(scan.output(scan.guess).mean()) == pytest.approx(head(64).mean(), rel=0.1)


@pytest.mark.parametrize("shape", [(230, 180), (200, 200)])
@pytest.mark.parametrize("unit", [radial(7, 1, 460), spiral(5, 1, 2.1)], ids=["radial", "spiral"])
def test_the_trajectory_fixes_the_size_though_no_readout_ends_on_an_axis(head, unit, shape):
    positions = unit * np.float32(shape)
    image = np.pad(head(36), [((side - 36) // 2,) * 2 for side in shape])
    task = task_of(measure(image, positions), positions)
    assert task.measurement._non_cartesian(task.reader.read(0)).crop == shape


def test_each_frame_may_have_its_own_trajectory(samples):
    frames = np.stack([SPOKES, SPOKES[::-1]])
    write_bart("a.cfl", np.stack([samples, 2 * samples]).T.reshape(1, 64, 14, 6, *[1] * 6, 2))
    write_bart("a_traj.cfl", np.stack([*map(in_3d, frames)]).T.reshape(3, 64, 14, *[1] * 7, 2))
    second = slices_of("a.cfl")[1]
    np.testing.assert_array_equal(second.values, 2 * samples.reshape(6, -1))
    np.testing.assert_array_equal(second.positions, frames[1].reshape(-1, 2))


def test_readouts_of_zeros_were_not_measured(samples):
    samples[:, 1::2] = 0
    positions = task_of(samples, SPOKES).scan().trajectory.positions
    np.testing.assert_array_equal(positions, SPOKES[::2].reshape(-1, 2))


def test_any_other_unit_is_scaled_to_the_size_that_is_given(samples):
    scan = task_of(samples, SPOKES * 25, size=32).scan()
    np.testing.assert_allclose(scan.trajectory.positions, SPOKES.reshape(-1, 2), atol=0.26)


@pytest.mark.parametrize(("coils", "prior"), [(1, "mri"), (20, "mri"), (6, "brain")])
def test_one_coil_many_coils_and_a_magnitude_prior(head, coils, prior):
    task = task_of(measure(head(32), SPOKES, coils), SPOKES, noise_floor=False)
    maps = PosteriorSamplingModule(prior, options={"calls": 16}).predict_step(task).maps
    assert score(maps["reconstruction"], head(32)) > score(maps["baseline"], head(32)) + 1


def test_a_mask_takes_whole_readouts(samples):
    scan = task_of(samples, SPOKES, mask=MaskSettings("equispaced", 2)).scan()
    np.testing.assert_array_equal(scan.trajectory.positions, SPOKES[::2].reshape(-1, 2))
    assert "7 of the 14 readouts were used" in scan.assumed


@pytest.mark.parametrize(
    ("positions", "options", "words"),
    [
        (SPOKES / 32, {}, r"not in cycles.*--data\.image_size"),
        (SPOKES[:13], {}, r"trajectory has \(13, 64\) points"),
        (np.roll(SPOKES, 20, 1), {}, "peaks far from the centre"),
        (SPOKES + 30, {}, "hardly touches the centre"),
        (SPOKES * 25, {}, r"not in cycles.*--data\.image_size"),
        (SPOKES, {"size": 8000}, "outside the limits"),
        (SPOKES * [1, 0], {}, "does not span a plane"),
        (SPOKES * np.nan, {}, r"where\.npy.*NaN"),
        (SPOKES[..., [0, 1, 1]], {}, "3-D trajectory"),
        (SPOKES, {"mask": MaskSettings("poisson", 2)}, "only whole readouts"),
    ],
)
def test_a_trajectory_that_cannot_be_right_is_refused(samples, positions, options, words):
    with pytest.raises(InputError, match=words):
        task_of(samples, positions, **options)


@pytest.mark.parametrize("positions", [radial(40, 64), spiral(16, 64, 2)], ids=["radial", "spiral"])
def test_readouts_with_no_trajectory_are_not_taken_for_a_grid(head, positions):
    np.save("a.npy", measure(head(64), positions))
    with pytest.raises(InputError, match=r"a\.npy looks like radial.*--data\.kspace\.trajectory"):
        tasks_of("a.npy")


def test_lines_of_a_grid_with_no_full_centre_are_refused_as_a_trajectory_too():
    positions = np.stack(np.meshgrid(np.arange(-16.0, 16), np.arange(-16.0, 16, 2)), -1)
    np.save("a.npy", np.exp(-np.linalg.norm(positions, axis=-1))[None].repeat(2, 0) + 0j)
    np.save("a_traj.npy", positions)
    with pytest.raises(InputError, match="skips lines at the centre"):
        tasks_of("a.npy")
