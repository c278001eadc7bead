"""Find the scans that lie in many files, and tell projections from a folder of sinograms."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from lightning_vrld.core.angles import without_spares
from lightning_vrld.errors import InputError
from lightning_vrld.io import detect
from lightning_vrld.io.angles import ANGLE_FILE, ViewNames, read_angles, runs_of
from lightning_vrld.io.companions import Companions, Folders
from lightning_vrld.io.discovery import stem, unique
from lightning_vrld.io.flats import FieldFiles, kind_of, words
from lightning_vrld.io.geometry import settings_file
from lightning_vrld.io.nexus import linked_files
from lightning_vrld.io.picture import open_picture
from lightning_vrld.io.projections import (
    SUFFIXES,
    ProjectionFiles,
    coarse,
    is_png,
    read_view,
    shape_of,
)
from lightning_vrld.system.files import naming_faults
from lightning_vrld.system.ranks import divided

FEWEST_VIEWS = 4


def gather(
    paths: Sequence[Path], roots: Sequence[Path], axes: str | None
) -> tuple[dict[Path, tuple[ProjectionFiles, str]], set[Path]]:
    """Return named scans of many images, by their first view, and all files that are parts."""
    folders, loose = Folders(), [path for path in paths if path not in roots]
    found = list(_find_scans(loose, axes, folders))
    parts = {path for _, files in found for path in files}
    others = [path for path in paths if path.absolute() not in parts]
    parts.update(*divided(linked_files, others))
    for near in (folders.of_file(path) for path in others if not ANGLE_FILE.fullmatch(path.name)):
        fields = near.flats | near.darks | dict.fromkeys(near.angles, True)
        parts.update(path for path, is_named in fields.items() if is_named and path not in roots)
    taken = {path.resolve() for path in parts}
    names = {path: stem(path) for path in paths if path.resolve() not in taken}
    scans = {images.views.paths[0]: images for images, _ in found}
    for first in scans:  # The views' own folder often has a name such as `tiffs`.
        root = next(root for root in roots if first.is_relative_to(root))
        is_alone = sum(other.is_relative_to(root) for other in scans) == 1
        names[first] = (root if is_alone else first.parent).resolve().name
    names = unique(names)
    return {first: (images, names[first]) for first, images in scans.items()}, taken


def _find_scans(
    paths: Sequence[Path], axes: str | None, folders: Folders
) -> Iterator[tuple[ProjectionFiles, set[Path]]]:
    """Yield the runs of numbered images that are projections, each with all files of its scan.

    `axes` settles any doubt.
    """
    if axes not in (None, "vsd"):
        return
    images = [path for path in paths if path.suffix.lower() in SUFFIXES]
    runs = runs_of(path for path in images if not detect.locate(path))
    runs = [run for run in _regrouped(runs, folders) if len(run) >= FEWEST_VIEWS]
    has_views = not all(map(_is_field, paths))
    nearby = {
        run[0]: folders.of_views(run) for run in runs if not (has_views and _is_field(run[0]))
    }
    claimed = {path.absolute() for near in nearby.values() for path in near.spare}
    scanned = [run for run in runs if _is_scanners(run[0], nearby.get(run[0]))]
    # A scanner's other images are its previews, references and reconstructions.
    homes, scans = {run[0].parent for run in scanned}, {path for run in scanned for path in run}
    others = {path.absolute() for path in images if homes & {*path.parents} and path not in scans}
    for run in runs:
        near, first = nearby.get(run[0]), run[0].absolute()
        if not near or first in claimed or first in others or shape_of(run[0])[0] > 1:
            continue
        is_likely = bool(axes or near.scanner or _has_parts(run, near))
        if is_png(run[0]) and not _is_measurement(run[0], is_likely or len(runs) == 1):
            continue
        found = ProjectionFiles(ViewNames.of(run))
        if is_likely or _look_like_views(found):
            if not axes:
                said = "each image was taken for a view, and each row for a slice"
                found = replace(found, assumed=(said,))
            yield found, {path.absolute() for path in (*run, *near.spare)} | others


def _regrouped(runs: list[list[Path]], folders: Folders) -> Iterator[list[Path]]:
    """Join the runs that share a table of angles. Part those that have several scanner's files."""
    for (home, _), group in itertools.groupby(runs, lambda r: (r[0].parent, words(r[0].stem))):
        parts, folder = list(group), folders[home]
        joined = [path for run in parts for path in run]
        for run in [joined] if parts[1:] and _has_angles(folder.angles, len(joined)) else parts:
            scans = defaultdict(list)
            for path in run:
                scans[settings_file(folder.settings, path)].append(path)
            yield from scans.values()


def _is_field(path: Path) -> bool:
    return bool(kind_of(path.stem) or kind_of(path.parent.name))


def _is_scanners(view: Path, near: Companions | None) -> bool:
    """Say whether an image is named as a scanner's settings are, with only a number added."""
    if not (near and near.scanner and view.stem.startswith(near.scanner.stem)):
        return False
    is_beside = view.parent.samefile(near.scanner.parent)
    is_reconstruction = re.search("_rec(on)?_?$", near.scanner.stem.lower())
    added = view.stem.removeprefix(near.scanner.stem)
    return is_beside and not is_reconstruction and not words(added)


def _is_measurement(png: Path, is_likely: bool) -> bool:
    """Tell a view from a figure or a reconstructed slice, which has 8 bits or colours."""
    with naming_faults(png), open_picture(png) as image:
        return image.mode.startswith("I") or (is_likely and image.mode == "L")


def _has_parts(views: list[Path], near: Companions) -> bool:
    """Look for a flat of the images' shape, or an angle for each and not for each row."""
    count, (_, rows, columns) = len(views), shape_of(views[0])
    if FieldFiles("flats", near.flats, (rows, columns)).paths:
        return True
    return count != rows and _has_angles(near.angles, count)


def _has_angles(tables: Sequence[Path], count: int) -> bool:
    for path in tables:
        with suppress(InputError, OSError):
            angles = read_angles(path).angles
            return len(without_spares(angles, count)) == count
    return False


def _look_like_views(images: ProjectionFiles) -> bool:
    """Compare a few images. A slice's views hold the same mass, but lay it out differently."""
    views = images.views.paths
    shape = shape_of(views[0])[1:]
    # The first and the last may be flats and darks.
    chosen = [views[n] for n in sorted({len(views) * share // 20 for share in (4, 7, 11, 16)})]
    if any(shape_of(path) != (1, *shape) for path in chosen):
        return False
    images.seen.update({path: read_view(path, shape) for path in chosen})
    if shape[0] < FEWEST_VIEWS:
        return True
    stack = np.stack([coarse(image) for image in images.seen.values()])
    masses = stack.mean(2)
    by_file, by_row = masses.std(0).mean(), masses.std(1).mean()
    shapes = stack - masses[..., None]
    turns_by_file, turns_by_row = shapes.std(0).mean(), shapes.std(1).mean()
    if turns_by_file > 2 * turns_by_row:  # A rod: its rows are alike, but it turns.
        return bool(by_file < 0.3 * turns_by_file)
    # In a sinogram, counts or a fan make the mass vary a little, but far less than its layout.
    return bool(by_row > 3 * by_file and by_row > 0.5 * turns_by_row)
