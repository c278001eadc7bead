"""Sort a table of readouts into images, and refuse the scans that cannot be reconstructed."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_vrld.core.slices import MAX_SLICES, Array
from lightning_vrld.errors import require
from lightning_vrld.io.raw.readouts import FRAMES, Readouts, keys_of, most_common

_EPI = (
    "is an EPI scan, whose ghosts and distortion cannot be corrected here. Give a scan that reads "
    "each line in the same direction. If it has bipolar echoes, count them as contrasts."
)


@dataclass(frozen=True)
class Image:
    """A 2-D image or a 3-D volume.

    Args:
        rows: Its readouts' numbers in the table.
        slice: Its slice counter.
        frame: Which of the file's contrasts, phases and so on it is of.
        label: Both, in words, if the file has several frames.
    """

    rows: Array
    slice: int
    frame: int
    label: str


@dataclass(frozen=True)
class Sorted:
    """A measurement's images, frame by frame, and within each in the order of their positions.

    Args:
        images: Those.
        slices: The slice counters, in that order.
        separate: The numbers of the calibration readouts that are part of no image.
        assumed: What was decided on the way, in words.
    """

    images: list[Image]
    slices: list[int]
    separate: Array
    assumed: tuple[str, ...]


def sort(readouts: Readouts, path: Path) -> Sorted:
    """Group the readouts by their counters."""
    table = readouts.table
    require(
        table["image"].any(),
        f"{path} holds only noise or adjustment scans. Give the scan's own file.",
    )
    usable = table["coils"] == most_common(table["coils"][table["image"]])
    imaging, extra = table["image"] & usable, table["calibration"] & ~table["image"] & usable
    names = [name for name in FRAMES if np.ptp(table[name][imaging])]
    names += ["user"] if _user_tells_apart(table[imaging]) else []
    if _is_embedded(readouts, imaging, extra):
        # Lines that belong to no image's counters can still serve as a reference.
        keys = keys_of(table, ["slice", *names])
        imaging = imaging | (extra & np.isin(keys, keys[imaging]))
    rows = np.flatnonzero(imaging)
    slices = _by_position(np.unique(table["slice"][rows]).tolist(), readouts.poses)
    rank = np.zeros(max(slices) + 1, int)
    rank[slices] = range(len(slices))
    frames = keys_of(table[rows], names)
    keys = frames * len(slices) + rank[table["slice"][rows]]
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    require(
        len(starts) <= MAX_SLICES, f"{path} is past the limit of {MAX_SLICES} slices. Split it."
    )
    images = []
    for members in np.split(order, starts[1:]):
        first = table[rows[members[0]]]
        words = [f"position {rank[first['slice']]}"] if len(slices) > 1 and bool(names) else []
        words += [f"{name} {first[name]}" for name in names]
        images.append(
            Image(rows[members], int(first["slice"]), int(frames[members[0]]), ", ".join(words))
        )
    assumed = (
        ("the slices were put in the order of their positions",) if slices != sorted(slices) else ()
    )
    return Sorted(images, slices, np.flatnonzero(extra & ~imaging), assumed)


def require_plain(readouts: Readouts, path: Path) -> None:
    """Refuse what no trajectory would mend."""
    require(readouts.encoding.trajectory != "epi", f"{path} {_EPI}")
    require(
        readouts.encoding.bands <= 1,
        f"{path} is a simultaneous multi-slice scan, whose slices cannot be separated here. Give a "
        "scan that excites one slice at a time.",
    )


def require_cartesian(readouts: Readouts, images: list[Image], path: Path) -> None:
    """Refuse readouts with no trajectory, unless they are lines of a grid."""
    name, fix = readouts.encoding.trajectory, "Give --data.kspace.trajectory."
    tables = [readouts.table[image.rows] for image in images]
    require(
        not any(np.ptp(of_image["reversed"].astype(int)) for of_image in tables), f"{path} {_EPI}"
    )
    require(
        name == "cartesian", f"{path} is a {name} scan that does not hold its trajectory. {fix}"
    )
    require(
        any(np.ptp(of_image["line"]) for of_image in tables),
        f"{path} stored no line counters, as Pulseq sequences without labels and spectroscopy do "
        f"not, so nothing says where its readouts lie. {fix}",
    )


def _user_tells_apart(table: Array) -> bool:
    """Say whether a sequence's own counters are all that differs between repeats of its lines."""
    names = ["slice", *FRAMES, "average", "partition", "line"]
    without, within = (keys_of(table, counters).max() + 1 for counters in (names, [*names, "user"]))
    return bool(within >= 2 * without and within == without * len(np.unique(table["user"])))


def _is_embedded(readouts: Readouts, imaging: Array, extra: Array) -> bool:
    """Say whether the lines marked for calibration alone are of the scan's own contrast."""
    table = readouts.table
    if not extra.any() or not np.isin(table["samples"][extra], table["samples"][imaging]).all():
        return False
    if readouts.encoding.separate is not None:
        return not readouts.encoding.separate
    # Embedded lines fill the gaps between the others. A separate scan measures some again.
    lines = keys_of(table, ["slice", *FRAMES, "partition", "line"])
    return bool(
        table["calibration"][imaging].any() or not np.isin(lines[extra], lines[imaging]).any()
    )


def _by_position(slices: list[int], poses: dict[int, Array]) -> list[int]:
    """Sort slices along their normal. Those of another direction follow, as in a localiser."""
    normals = np.array([poses[number][3] for number in slices])

    def place(number: int) -> tuple[int, float]:
        first = int(np.argmax(abs(normals @ poses[number][3]) > 0.9999))
        return first, round(float(poses[number][0] @ normals[first]), 2)

    return sorted(slices, key=place)
