"""Give counters of their own to echoes that a scan counts as lines."""

from dataclasses import replace

import numpy as np

from lightning_vrld.core.slices import MAX_VALUES
from lightning_vrld.io.raw.on_grid import OnGrid
from lightning_vrld.io.raw.readouts import Encoding, Readouts
from lightning_vrld.mri.echoes import LIKELY, find_echoes

TOO_MANY = 1.4
"""No scan has so many times the lines that its header calls for."""


def recounted(scan: OnGrid) -> Readouts | None:
    """Separate echoes where the header has no use for so many lines, and the data show them."""
    table, encoding, images = scan.readouts.table, scan.readouts.encoding, scan.sorted.images
    rows = images[len(images) // 2].rows
    rows = rows[table["partition"][rows] == scan.lines.centre[2]]
    if not len(rows):
        return None
    first, total = int(table["line"][rows].min()), int(np.ptp(table["line"][rows])) + 1
    shape = (int(table["coils"][rows[0]]), scan.lines.shape[0], total)
    if not _has_too_many(encoding, *shape[1:]) or np.prod(shape, dtype=float) > MAX_VALUES:
        return None
    kspace = np.zeros(shape, np.complex64)
    for row, (values, _) in zip(table[rows], scan.kept(rows), strict=True):
        kspace[..., row["line"] - first] = scan.lines.readout(row, values)
    # A header that has no room for the readouts either is of another scan.
    stated_lines = encoding.matrix[1] if shape[1] < TOO_MANY * encoding.matrix[0] else 0
    if not (echoes := find_echoes(kspace, LIKELY, stated_lines)):
        return None
    if not echoes.is_sure:
        return replace(scan.readouts, possible_echoes=echoes.count)
    table = table.copy()
    counted = np.concatenate([image.rows for image in images])
    table["line"][counted], echo = echoes.split(table["line"][counted] - first)
    table["contrast"][counted] = table["contrast"][counted] * echoes.count + echo
    words = f"the line counter runs through {echoes.count} echoes, which were made contrasts"
    if echoes.bipolar:
        table["reversed"][counted] ^= echo % 2 == 1
        words += ", and every other one was turned round"
    # The header may count the lines of one echo, or those of all.
    peak = echoes.split(abs(kspace).max((0, 1)).argmax())[0]
    stated = encoding.centre[0]
    centre = min(stated, (stated - first) // echoes.count, key=lambda line: abs(line - peak))
    matrix, image_matrix = (
        (x, y / echoes.count if y >= total else y, z)
        for x, y, z in (encoding.matrix, encoding.image_matrix)
    )
    encoding = replace(
        encoding, matrix=matrix, image_matrix=image_matrix, centre=(centre, encoding.centre[1])
    )
    assumed = (*scan.readouts.assumed, words)
    return replace(scan.readouts, table=table, encoding=encoding, assumed=assumed)


def _has_too_many(encoding: Encoding, samples: int, lines: int) -> bool:
    """Say whether there are far more lines than the matrix has, or than square pixels need."""
    if lines >= TOO_MANY * encoding.matrix[1] > 0:
        return True
    height, width, _ = encoding.field
    return lines >= TOO_MANY * samples * (width / height if height and width else 1)
