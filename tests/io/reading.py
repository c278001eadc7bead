"""Read a file without calibrating its scan, which takes far longer."""

from pathlib import Path

from lightning_vrld.io.companions import Completed, Folders
from lightning_vrld.io.formats import open_files


def reader_of(path, content="k-space", **options):
    (reader,) = open_files([Path(path)], content, **options)
    return reader


def slices_of(path, **options):
    reader = reader_of(path, **options)
    return [reader.read(index) for index in range(reader.header.slices)]


def sinogram_of(path, **options):
    """Return the first slice, with the angles and geometry that lie beside it."""
    reader = reader_of(path, "sinograms", **options)
    return Completed(reader, {"flats": None, "darks": None}, True, Folders()).read(0)
