"""Tell folders of projections from folders of sinograms, and find what belongs to each scan."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from lightning_vrld.errors import InputError
from lightning_vrld.readers import angle_lists, detect
from lightning_vrld.readers.discovery import extension
from lightning_vrld.readers.projections import Pictures, numbers_in, read_rows, shape_of
from lightning_vrld.readers.reader import Array
from lightning_vrld.readers.tiff import Tiff

FEWEST_VIEWS = 4
_FIELDS = {
    "darks": re.compile(r"dark|(^|[^a-z])(df|dc|di)([^a-z]|$)"),
    "flats": re.compile(r"flat|white|bright|open.?beam|(^|[^a-z])(ff|ob|io|ref|gain)([^a-z]|$)"),
}
_FIELD_WORD = re.compile(
    r"(dark|flat|white|bright|open|beam|field|current|image|frame|s)+|df|dc|di|ff|ob|io|refs?|gain"
    r"|before|after|pre|post|start|end"
)
_CONE_SCANNERS = (".xtekct", ".pca")
"""The settings files of Nikon's and Waygate's scanners."""


def find_scans(paths: Iterable[Path], axes: str | None) -> Iterator[Pictures]:
    """Yield the runs of numbered TIFF files that are projections. `axes` settles any doubt."""
    if axes not in (None, "vsd"):
        return
    runs = defaultdict(list)
    for path in paths:
        if extension(path) in Tiff.suffixes and numbers_in(path) and not detect.locate(path):
            runs[path.parent, re.sub(r"\d+(\.\d+)?", "#", path.stem.lower())].append(path)
    fields: set[Path] = set()
    for views in sorted(runs.values(), key=len, reverse=True):
        if len(views) < FEWEST_VIEWS or views[0].absolute() in fields or shape_of(views[0])[0] > 1:
            continue
        pictures = _with_companions(sorted(views, key=numbers_in))
        fields.update(path.absolute() for path in (*pictures.flats, *pictures.darks))
        if axes or _has_fields(pictures) or _has_angles(pictures) or _look_like_views(pictures):
            said = ("each picture was taken for a view, and each row for a slice",) * (not axes)
            yield replace(pictures, assumed=(*said, *pictures.assumed))


def _field_of(path: Path, view: Path) -> str | None:
    """Say whether a file is among a view's `flats` or `darks`, by its own name or its folder's.

    A sample may itself be called `flatworm`, so words in the view's name do not count. Nor does a
    folder such as `white_oak`, which is another sample's.
    """
    known = (
        _words(view.stem) | _words(view.parent.name) | _words(view.absolute().parent.parent.name)
    )
    folder = path.parent.name
    is_plain = all(map(_FIELD_WORD.fullmatch, _words(folder) - known))
    for own, common in ((path.stem, view.stem), (folder * is_plain, view.parent.name)):
        for kind, words in _FIELDS.items():
            if len(words.findall(own.lower())) > len(words.findall(common.lower())):
                return (
                    kind if is_plain or path.absolute().parent in view.absolute().parents else None
                )
    return None


def _words(name: str) -> set[str]:
    return set(re.findall("[a-z]+", name.lower()))


def _with_companions(views: list[Path]) -> Pictures:
    """Look in the views' folder and the folders in it, then in its parent and the folders there."""
    folder = views[0].parent
    found: dict[str, list[Path]] = {}
    for home in (folder, folder.absolute().parent):
        nearby = defaultdict(list)
        for path in _listed(home):
            if angle_lists.NAME.fullmatch(path.name):
                nearby["angles"].append(path)
            elif extension(path) in _CONE_SCANNERS and home == folder:
                nearby["cone"].append(path)
            is_fields = any(words.search(path.name.lower()) for words in _FIELDS.values())
            for file in _listed(path) if is_fields and path.is_dir() else [path]:
                if extension(file) in Tiff.suffixes and (kind := _field_of(file, views[0])):
                    nearby[kind].append(file)
        found = defaultdict(list, nearby | found)
    said = tuple(_in_words(kind, found[kind]) for kind in ("flats", "darks") if found[kind])
    cone = next(iter(found["cone"]), None)
    return Pictures(views, found["flats"], found["darks"], found["angles"], cone, said)


def _in_words(kind: str, paths: Sequence[Path]) -> str:
    return f"the {kind} are {paths[0].name}" + f" and {len(paths) - 1} more" * (len(paths) > 1)


def _listed(folder: Path) -> Sequence[Path]:
    try:
        return sorted(path for path in folder.iterdir() if path.name[0] != ".")
    except OSError:
        return ()


def _has_fields(pictures: Pictures) -> bool:
    """Say whether there is a flat field of the views' own shape."""
    return (
        bool(pictures.flats) and shape_of(pictures.flats[0])[1:] == shape_of(pictures.views[0])[1:]
    )


def _has_angles(pictures: Pictures) -> bool:
    """Say whether a list has an angle for each picture, and not for each of a picture's rows."""
    count = len(pictures.views)
    for path in pictures.angles:
        with suppress(InputError, OSError):
            listed = angle_lists.without_spares(angle_lists.read_angles(path), count)
            return len(listed) == count != shape_of(pictures.views[0])[1]
    return False


def _look_like_views(pictures: Pictures) -> bool:
    """Compare a few pictures. A slice's views hold the same mass, but lay it out differently."""
    views, shape = pictures.views, shape_of(pictures.views[0])[1:]
    chosen = [views[n] for n in sorted({0, len(views) // 5, len(views) // 2, len(views) - 1})]
    if any(shape_of(path) != (1, *shape) for path in chosen):
        return False
    pictures.seen.update({path: read_rows(path, shape, [*range(shape[0])])[0] for path in chosen})
    if shape[0] < FEWEST_VIEWS:
        return True
    stack = np.stack([_coarse(picture) for picture in pictures.seen.values()])
    masses = stack.mean(2)
    by_file, by_row = masses.std(0).mean(), masses.std(1).mean()
    shapes = stack - masses[..., None]
    turns_by_file, turns_by_row = shapes.std(0).mean(), shapes.std(1).mean()
    if turns_by_file > 2 * turns_by_row:  # A rod: its rows are alike, but it turns.
        return bool(by_file < 0.3 * turns_by_file)
    # In a sinogram, counts or a fan make the mass vary a little, but far less than its layout.
    return bool(by_row > 3 * by_file and by_row > 0.5 * turns_by_row)


def _coarse(picture: Array) -> Array:
    """Smooth and thin out a picture, so that noise and stray pixels do not count."""
    steps = [max(1, side // 32) for side in picture.shape]
    finite = np.nan_to_num(picture.astype(np.float32), posinf=0, neginf=0)
    smooth: Array = ndimage.uniform_filter(finite, steps)[:: steps[0], :: steps[1]]
    return smooth
