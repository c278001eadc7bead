import numpy as np
import pytest
import torch

from lightning_vrld import MaskSettings, PosteriorSamplingModule
from lightning_vrld.core.grids import centre_of
from lightning_vrld.mri import model
from lightning_vrld.mri.coil_maps import calibration_width
from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.mri.masks import draw
from lightning_vrld.mri.trajectory import Trajectory
from tests.builders import ellipse_image
from tests.raw_files import exact_samples, radial, spiral, tasks_of, white

SHAPE = (96, 128)


@pytest.mark.parametrize("kind", ["equispaced", "random", "radial", "poisson", "none"])
def test_some_measured_points_are_left_out_and_never_the_centre(kind):
    mask = draw(MaskSettings(kind, 4), SHAPE)
    left_out, _ = model.of_grid(mask)
    assert not (left_out & ~mask).any()
    assert 0.07 < left_out.sum() / mask.sum() < 0.2
    assert not centre_of(left_out, (calibration_width(mask, 24),) * 2).any()


def test_lines_go_whole_along_either_axis_and_with_an_asymmetric_echo():
    mask = draw(MaskSettings("equispaced", 4), SHAPE)
    mask[:20] = False
    left_out, words = model.of_grid(mask)
    lines = left_out.any(0)
    assert torch.equal(left_out, mask & lines)
    assert words == f"{lines.sum()} of {mask.any(0).sum()} lines"
    assert torch.equal(model.of_grid(mask.T)[0], left_out.T)


@pytest.mark.parametrize(
    ("positions", "words"),
    [
        (radial(30, 64), "5 of 30 readouts"),
        (spiral(12, 64, 2), "2 of 12 readouts"),
        (spiral(1, 64, 16, 4800), "8 of 48 stretches of the readouts"),
    ],
)
def test_readouts_go_but_for_their_centres(positions, words):
    count, samples = positions.shape[:2]
    trajectory = Trajectory(torch.tensor(positions).flatten(0, 1).float(), (64, 64))
    readouts = 3 * torch.arange(count).repeat_interleave(samples)  # As a mask leaves them.
    left_out, said = model.of_trajectory(trajectory, readouts)
    assert said == words
    assert 0.08 < left_out.float().mean() < 0.17
    assert trajectory.positions[left_out].norm(dim=1).min() > 12
    assert not trajectory.directions.has_wedge


@pytest.mark.parametrize(("spokes", "flags"), [(slice(None), ""), (slice(16), "missing_wedge")])
def test_a_radial_scan_checks_itself_and_names_a_wedge(spokes, flags):
    positions, images = radial(24, 24)[spokes], birdcage_maps(4, (24, 24)) * ellipse_image(24)
    samples = exact_samples(images.numpy(), positions)
    np.save("a.npy", samples + white(*samples.shape, std=0.01))
    np.save("a_traj.npy", positions)
    (task,) = tasks_of("a.npy", size=24)
    row = PosteriorSamplingModule("mri", 2, options={"calls": 8}).predict_step(task).row
    assert " ".join(task.scan().flags) == flags
    assert row["left_out"].endswith(f"of {len(positions)} readouts")
    assert 0.4 < row["holdout_ratio"] < 2
