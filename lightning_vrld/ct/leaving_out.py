"""Choose the views that a scan leaves out to check itself."""

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.inverse.holdout import EVERY
from lightning_vrld.inverse.wedge import Directions


def of_views(angles: tuple[float, ...], subsets: int) -> Tensor:
    """Mark (views,) evenly spaced ones, or those beside a missing wedge, as they are most like it.

    A view goes with any that is opposite to it, which would give it away. The sampler deals the
    views into so many `subsets`, and these must lose about as many each, or its steps are unstable.
    """
    directions = Directions.of(angles)
    numbers, total = directions.numbers, directions.total
    if total < 4:
        return torch.zeros(len(angles), dtype=torch.bool)
    if directions.has_wedge:
        from_an_end = np.minimum(numbers, total - 1 - numbers)
        return torch.from_numpy(from_an_end < max(1, total // (2 * EVERY)))
    members = np.zeros((total, subsets))
    np.add.at(members, (numbers, np.arange(len(angles)) % subsets), 1)
    lost = np.zeros(subsets)
    chosen: list[int] = []
    for run in np.array_split(np.arange(total), round(total / EVERY)):
        apart = run[run > max(chosen, default=-1) + 1]  # No neighbours are both left out.
        nearest = sorted(apart, key=lambda number: abs(number - run.mean()))
        chosen.append(min(nearest, key=lambda number: members[number] @ lost))
        lost += members[chosen[-1]]
    return torch.from_numpy(np.isin(numbers, chosen))
