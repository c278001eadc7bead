"""Synthetic training data: smooth fields, phase (Luo et al. 2023), and foams, grains and discs."""

import math
from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from scipy.spatial import KDTree
from torch import Tensor


def white_field(shape: tuple[int, ...], random: np.random.Generator) -> Tensor:
    """Draw standard normal values."""
    return torch.from_numpy(random.standard_normal(shape, dtype=np.float32))


def smooth_field(shape: tuple[int, ...], cells: float, random: np.random.Generator) -> Tensor:
    """Draw a field (H, W) of about unit spread, that turns about `cells` times across the image."""
    coarse = tuple(2 + round(cells * side / max(shape)) for side in shape)
    knots = white_field((1, 1, *coarse), random)
    # Bicubic is slow, so it stops at a grid on which the rest can be linear.
    knots = F.interpolate(knots, scale_factor=4, mode="bicubic", align_corners=True)
    return F.interpolate(knots, tuple(shape), mode="bilinear", align_corners=True)[0, 0]


def with_made_up_phase(image: Tensor, random: np.random.Generator) -> Tensor:
    """Give a magnitude image (H, W), whose peak is near 1, a phase such as scanners measure."""
    strength = 2 ** random.uniform(-3, 1)
    phase = sum(
        smooth_field(image.shape, cells, random) * (strength * random.uniform(0, most))
        for cells, most in ((2, 2.0), (7, 0.7), (24, 0.2))
    )
    if random.random() < 0.45:
        for _ in range(random.integers(1, 4)):
            phase = phase + _tissue(image, random) * random.normal(0, 0.9)
    if random.random() < 0.4:
        along = 1 + random.uniform(0, 0.5) * smooth_field(image.shape, 5, random)
        phase = phase + _rim(image, random) * along * random.uniform(-math.pi, math.pi)
    if random.random() < 0.3:
        phase = phase + _eddies(image.shape, random)
    return torch.polar(image, torch.as_tensor(phase))


def _tissue(image: Tensor, random: np.random.Generator) -> Tensor:
    """Mark (H, W) some of the places of one brightness. Fat is out of phase, up to its edges."""
    calm = F.avg_pool2d(image[None], 3, 1, 1)[0]
    brighter = torch.sigmoid((calm - random.uniform(0.15, 0.9)) / random.uniform(0.01, 0.08))
    somewhere = smooth_field(image.shape, random.uniform(2, 10), random) + random.uniform(-1, 1.5)
    return brighter * torch.sigmoid(4 * somewhere)


def _rim(image: Tensor, random: np.random.Generator) -> Tensor:
    """Mark (H, W) the body's outer few pixels, such as the scalp."""
    body = ndimage.binary_fill_holes(F.avg_pool2d(image[None], 2, ceil_mode=True)[0].numpy() > 0.12)
    depth = 2 * torch.from_numpy(ndimage.distance_transform_edt(body)).float()
    depth = F.interpolate(depth[None, None], image.shape, mode="bilinear")[0, 0]
    return torch.sigmoid((random.uniform(4, 12) - depth) / random.uniform(0.3, 1.5))


def _eddies(shape: tuple[int, ...], random: np.random.Generator) -> Tensor:
    """Return a phase (H, W) that turns quickly in a few places, as it does near air."""
    places = (smooth_field(shape, random.uniform(6, 20), random) - 0.8).clamp(min=0)
    return places.square() * random.normal(0, 2)


Random = np.random.Generator


def made_up_object(size: int, random: Random, noisy: bool = False) -> Tensor:
    """Draw a part (size, size) of an object in air, with values from 0 to about 1."""
    side = 2 * size  # Drawn finely, so that edges fall inside pixels.
    depth = _outline(side, random)
    inside = FILLINGS[random.integers(len(FILLINGS))](depth, random)
    if random.random() < 0.25:
        crack = smooth_field(depth.shape, random.uniform(1, 5), random).abs()
        inside = inside * (crack > random.uniform(0.01, 0.06))
    if random.random() < 0.5:
        texture = smooth_field(depth.shape, 2 ** random.uniform(0, 5), random)
        inside = inside * (1 + random.uniform(0, 0.07) * texture)
    image = inside * (depth > 0)
    if random.random() < 0.25:  # A container's wall.
        gap, wall = random.uniform(0, 12), random.uniform(2, 14)
        image = image + random.uniform(0.1, 1) * ((depth < -gap) & (depth > -gap - wall))
    image = _blurred(image, 2 ** random.uniform(-1.5, 1.3))
    image = F.avg_pool2d(image[None], 2)[0]
    if noisy and random.random() < 0.3:
        image = image + white_field(image.shape, random) * 2 ** random.uniform(-9, -5.5)
    return image


def _axes(side: int, random: Random) -> tuple[Tensor, Tensor]:
    """Return each pixel's coordinates (side, side) from the middle, along two turned axes."""
    steps, turn = torch.arange(side) - side / 2, random.uniform(0, 2 * np.pi)
    cos, sin = float(np.cos(turn)), float(np.sin(turn))
    return steps * cos + steps[:, None] * sin, steps[:, None] * cos - steps * sin


def _outline(side: int, random: Random) -> Tensor:
    """Return how deep, in pixels, each place (side, side) lies in a disc, a block or a lump."""
    radius = side * 2 ** random.uniform(-1.5, 1)
    x, y = _axes(side, random)
    x, y = x + radius * random.uniform(0, 1), y * 2 ** random.normal(0, 0.3)
    if random.random() < 0.2:
        return radius - torch.maximum(x.abs(), y.abs())
    rough = random.uniform(0, 0.15 * side) * (random.random() < 0.5)
    return radius - torch.hypot(x, y) + rough * smooth_field(x.shape, random.uniform(1, 5), random)


def _nearest(side: int, count: int, random: Random) -> tuple[Tensor, Tensor, Tensor]:
    """Scatter seeds. Return each pixel's two least distances, its seed, and the seeds' gaps."""
    tree = KDTree(random.uniform(0, side, (count, 2)))
    distances, seeds = tree.query(np.indices((side, side)).transpose(1, 2, 0), 2)
    gaps = tree.query(tree.data, 2)[0][:, 1]
    return torch.tensor(distances).float(), torch.tensor(seeds[..., 0]), torch.tensor(gaps).float()


def _foam(depth: Tensor, random: Random) -> Tensor:
    """Round pores that do not touch, or cells with thin walls."""
    distances, seeds, gaps = _nearest(len(depth), int(2 ** random.uniform(2.5, 7.5)), random)
    if random.random() < 0.6:
        return (distances[..., 0] > gaps[seeds] * random.uniform(0.3, 0.5)).float()
    walls = distances[..., 1] - distances[..., 0] < random.uniform(2, 7)
    return (walls | (distances[..., 0] > gaps.mean() * random.uniform(0.8, 2))).float()


def _grains(depth: Tensor, random: Random) -> Tensor:
    """Grains of a few densities, with or without space between them."""
    distances, seeds, gaps = _nearest(len(depth), int(2 ** random.uniform(2.5, 7)), random)
    densities = torch.tensor(random.choice(random.uniform(0.2, 1, 4), len(gaps))).float()
    solid = distances[..., 1] - distances[..., 0] >= random.uniform(-3, 8)
    solid &= distances[..., 0] < gaps.mean() * random.uniform(0.7, 3)
    return torch.where(solid, densities[seeds], max(0, random.uniform(-0.4, 0.4)))


def _alloy(depth: Tensor, random: Random) -> Tensor:
    """Two phases that wind through each other, as in dendrites, rock and bone."""
    cells = 2 ** random.uniform(1.5, 4.5)
    field = smooth_field(depth.shape, cells, random)
    field = field + random.uniform(0, 0.5) * smooth_field(depth.shape, 2 * cells, random)
    return torch.where(field > random.uniform(-1.2, 0.8), 1, max(0, random.uniform(-0.4, 0.9)))


def _shells(depth: Tensor, random: Random) -> Tensor:
    """Layers around a core, each of its own density."""
    waved = depth + random.uniform(0, 15) * smooth_field(depth.shape, random.uniform(1, 6), random)
    limits = torch.tensor(np.cumsum(2 ** random.uniform(2.5, 6, 4))).float()
    densities = torch.tensor(random.uniform(-0.15, 1, 5).clip(0)).float()
    return densities[torch.bucketize(waved, limits)]


def _holes(depth: Tensor, random: Random) -> Tensor:
    """One material, with holes and inserts."""
    side, image = len(depth), torch.full_like(depth, random.uniform(0.2, 1))
    for _ in range(random.integers(0, 10)):
        x, y = (axis + random.uniform(-0.5, 0.5) * side for axis in _axes(side, random))
        y = y * 2 ** (random.normal(0, 0.8) * (random.random() < 0.6))
        reach = torch.hypot(x, y) if random.random() < 0.7 else torch.maximum(x.abs(), y.abs())
        image[reach < 2 ** random.uniform(1, 5.3)] = max(0, random.uniform(-1, 1))
    return image


def _blurred(image: Tensor, width: float) -> Tensor:
    taps = torch.exp(-(torch.arange(-6, 7) / width).square() / 2)
    padded = F.pad(image[None].float(), (6, 6, 6, 6), "replicate")[0]
    return (padded.unfold(0, 13, 1) @ taps).unfold(1, 13, 1) @ taps / taps.sum().square()


FILLINGS: tuple[Callable[[Tensor, Random], Tensor], ...] = (_foam, _grains, _alloy, _shells, _holes)
