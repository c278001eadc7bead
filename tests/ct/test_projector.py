import math

import deepinv
import numpy as np
import pytest
import torch

from lightning_vrld.ct.fbp import fbp
from lightning_vrld.ct.geometry import Geometry, half_circle
from lightning_vrld.ct.projector import Projector
from tests.builders import ellipse_image, ellipse_sinogram


@pytest.mark.parametrize("size", [63, 64])
def test_projections_are_deepinvs(size):
    image = torch.from_numpy(ellipse_image(size))[None, None]
    expected = deepinv.physics.Tomography(30, size, normalize=False).A(image)[0, 0].T
    found = Projector(half_circle((size, size), 30)).forward(image)[0]
    assert (found - expected).norm() < 0.01 * expected.norm()


@pytest.mark.parametrize(
    ("source", "arc"), [(math.inf, 180), (math.inf, 360), (150.0, 360), (150.0, 250)]
)
def test_projections_and_fbp_match_analytic_ellipses(source, arc):
    angles = np.radians(np.sort(np.random.default_rng(0).uniform(-0.4, 0.4, arc) + np.arange(arc)))
    geometry = Geometry((96, 96), tuple(angles), 150, 0.8, 3.5, source)
    image = torch.from_numpy(ellipse_image(96))
    exact = torch.from_numpy(ellipse_sinogram(96, angles, geometry.positions(), source))
    assert (Projector(geometry).forward(image[None, None])[0] - exact).norm() < 0.015 * exact.norm()
    assert (fbp(exact, geometry) - image).norm() < 0.07 * image.norm()


def test_a_point_on_the_axis_stays_in_the_middle_of_every_view():
    geometry = Geometry((15, 21), tuple(np.radians([0, 50, 90, 140])), 31, axis=(-3.0, 5.0))
    image = torch.zeros(1, 1, 15, 21)
    image[..., 7 - 3, 10 + 5] = 1
    assert Projector(geometry).forward(image)[0].argmax(1).tolist() == [15] * 4


def test_a_fans_field_of_view_ends_at_its_outermost_ray():
    geometry = Geometry((101, 101), (0.0,), 81, source=75.0)
    # That ray is the hypotenuse of a triangle with legs of 40 and 75, whose height is 35.3.
    assert geometry.field_of_view()[50].sum() == 2 * 35 + 1
