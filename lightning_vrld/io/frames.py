"""Stack DICOM frames into volumes, by where they lie and not by how they are named."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lightning_vrld.core.slices import Array
from lightning_vrld.io.reader import Series

TOLERANCE = 0.02
"""The share of a step by which a frame may lie off its place in a volume."""


@dataclass(frozen=True)
class Frame:
    """One picture's place, in DICOM's millimetres: left, back and up.

    Args:
        position: Of the middle of the first pixel (3,).
        steps: From row to row, and from column to column (2, 3).
        thickness: What stands for the step to the next slice, if there is none.
    """

    position: Array
    steps: Array
    thickness: float

    @property
    def normal(self) -> Array:
        """The unit vector (3,) along which slices are counted."""
        normal = np.cross(self.steps[1], self.steps[0])
        unit: Array = normal / (np.linalg.norm(normal) or 1)
        return unit


def stacked(frames: Sequence[Frame]) -> list[Series]:
    """Group frames into evenly spaced runs. Frames that share a place become further volumes."""
    by_plane: dict[bytes, dict[float, list[int]]] = defaultdict(lambda: defaultdict(list))
    for number, frame in enumerate(frames):
        places = by_plane[(frame.steps.round(3) + 0.0).tobytes()]
        first = frames[next(iter(places.values()))[0]] if places else frame
        places[round(float(frame.position @ first.normal), 3)].append(number)
    runs = [
        run
        for places in by_plane.values()
        for run in _even_runs([places[depth] for depth in sorted(places)], frames)
    ]
    return [
        Series((f"_part{number}" if len(runs) > 1 else ""), np.array(run).T, _affine(run, frames))
        for number, run in enumerate(runs, 1)
    ]


def _even_runs(places: list[list[int]], frames: Sequence[Frame]) -> Iterator[list[list[int]]]:
    run = places[:1]
    for place in places[1:]:
        first, last, new = (
            frames[frame_group[0]].position for frame_group in (run[0], run[-1], place)
        )
        step = (new - first) / len(run)
        is_even = np.linalg.norm(new - last - step) <= TOLERANCE * np.linalg.norm(step) + 0.01
        if is_even and len(place) == len(run[0]):
            run.append(place)
        else:
            yield run
            run = [place]
    yield run


def _affine(run: list[list[int]], frames: Sequence[Frame]) -> Array:
    """Map (slice, row, column) to NIfTI's millimetres. A tilted gantry shears the volume."""
    first, last = frames[run[0][0]], frames[run[-1][0]]
    across = (last.position - first.position) / max(1, len(run) - 1)
    affine = np.eye(4)
    affine[:3] = np.stack(
        [across if len(run) > 1 else first.normal * first.thickness, *first.steps, first.position],
        1,
    )
    turned: Array = np.diag([-1, -1, 1, 1]) @ affine
    return turned
