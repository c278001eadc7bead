import pytest

from lightning_vrld.config import MaskSettings
from lightning_vrld.errors import InputError
from lightning_vrld.mri.masks import draw


@pytest.mark.parametrize("acceleration", [8, 12])
def test_radial_masks_reach_the_papers_accelerations(acceleration):
    reached = 1 / draw(MaskSettings("radial", acceleration), (256, 256)).float().mean()
    assert float(reached) == pytest.approx(acceleration, rel=0.025)


@pytest.mark.parametrize("kind", ["radial", "equispaced", "random"])
def test_masks_reach_their_acceleration_and_hold_the_centre(kind):
    mask = draw(MaskSettings(kind, 4), (200, 320))
    assert 1 / float(mask.float().mean()) == pytest.approx(4, rel=0.15)
    assert mask[100, 160]


def test_a_centre_over_budget_is_refused_with_both_values():
    with pytest.raises(InputError, match=r"0\.3 .* 8"):
        MaskSettings("equispaced", 8, centre=0.3)
