import fastmri
import pytest
import torch

from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.mri.encoding import MultiCoil, fold
from lightning_vrld.mri.lines import Lines, are_lines
from tests.builders import dense

SHAPE = (13, 36)
WHOLE = ["columns", "rows", "cropped maps", "two sets", "sets along the readout"]
BROKEN = ["partial echo", "a spike dropped"]


def scan(kind, coils=6):
    maps, lines = birdcage_maps(coils, SHAPE), torch.arange(SHAPE[1])
    mask = ((lines % 4 == 0) | ((lines - 18).abs() < 3)).expand(SHAPE).clone()
    if kind == "cropped maps":
        maps[:, :3] = maps[:, :, :4] = 0
    if kind == "partial echo":
        mask[:3] = False
    if kind == "a spike dropped":
        mask[2, 4] = False
    if "sets" in kind:
        second = maps.roll(1, 0) * (lines < 6)
        maps = torch.cat([maps, second], 2 if kind == "two sets" else 1)
    return (maps.mT, mask.T) if kind == "rows" else (maps, mask)


@pytest.mark.parametrize("coils", [6, 40])
@pytest.mark.parametrize("kind", WHOLE + BROKEN)
def test_lines_are_fastmris_centred_fft_with_an_exact_adjoint(kind, coils):
    maps, mask = scan(kind, coils)
    operator, x = Lines(maps, mask, 2), torch.randn(2, 2, *maps.shape[1:])
    images = torch.view_as_real(fold(maps * torch.complex(*x[1]), mask.shape))
    kspace = torch.view_as_complex(fastmri.fft2c(images).contiguous())
    y = operator.forward(x)
    torch.testing.assert_close(y[1], operator.gather(kspace))
    torch.testing.assert_close(operator.adjoint(y), MultiCoil(maps, mask, 2).adjoint(y))


@pytest.mark.parametrize("kind", WHOLE)
def test_equal_gains_give_the_plain_gradient(kind):
    operator = Lines(*scan(kind), 2)
    x, every = torch.randn(2, *operator.shape), operator.everything
    gains = torch.tensor([2.0, 3.0]).view(2, 1, 1) * torch.ones_like(operator.lipschitz((every,)))
    expected = operator.normal(x, every) * gains[:, :1, :1, None]
    torch.testing.assert_close(operator.normal(x, every, gains), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", WHOLE)
def test_tempering_is_stable_and_lifts_the_faint_directions(kind):
    def curvatures(operator):
        weight = 1 / operator.lipschitz((operator.everything,))
        matrix = dense(lambda x: operator.normal(x, operator.everything, weight), operator.shape)
        torch.testing.assert_close(matrix, matrix.T, atol=1e-4, rtol=0)
        return torch.linalg.eigvalsh(matrix.double())

    plain, found = (curvatures(encoding(*scan(kind), 2)) for encoding in (MultiCoil, Lines))
    faint = (plain > 1e-5) & (plain < 1e-2)
    assert 0.999 < found.max() < 1.1
    assert (found / plain)[faint].median() > 5
    assert (found / plain)[plain > 1e-2].median() > 0.5


@pytest.mark.parametrize("kind", BROKEN)
def test_readouts_that_lack_points_are_tempered_as_any_mask_is(kind):
    found, plain = (encoding(*scan(kind), 2) for encoding in (Lines, MultiCoil))
    assert found.lipschitz((found.everything,)) == pytest.approx(plain.norm(), rel=1e-4)


def test_masks_of_lines_are_told_from_others():
    assert all(are_lines(scan(kind)[1]) for kind in WHOLE)
    assert not are_lines(torch.ones(SHAPE).bool())
    assert not are_lines(torch.rand(SHAPE) < 0.1)
