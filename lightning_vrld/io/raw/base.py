"""The reader of a format that stores one readout after another."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from lightning_vrld.core.slices import Array, KspaceSlice, NonCartesianSlice
from lightning_vrld.io.arrays import VOLUME
from lightning_vrld.io.raw.anatomy import series_of
from lightning_vrld.io.raw.assembly import Assembler
from lightning_vrld.io.raw.off_grid import OffGrid
from lightning_vrld.io.raw.on_grid import OnGrid
from lightning_vrld.io.raw.readouts import Readouts
from lightning_vrld.io.raw.recounting import recounted
from lightning_vrld.io.raw.sorting import require_cartesian, require_plain, sort
from lightning_vrld.io.reader import Header, Reader, Series
from lightning_vrld.system.files import naming_faults

NOISE_SAMPLES = 2**15
"""More would not improve a covariance."""


class RawReader(Reader[KspaceSlice | NonCartesianSlice]):
    """A format gives the table of its readouts, and fetches them. It never says who was scanned."""

    holds = ("k-space",)
    takes_key = knows_axes = True

    @abstractmethod
    def _index(self) -> Readouts:
        """Read the header, and that of each readout."""

    @abstractmethod
    def _fetch(self, places: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the samples (coils, samples) and the trajectory (samples, any) at each place."""

    def label(self, index: int) -> str:
        """Give the counters that vary between the file's images."""
        return self._scan.sorted.images[index // (self.header.depth or 1)].label

    def series(self, shape: tuple[float, ...]) -> list[Series]:
        """Place the slices by the readouts' positions and directions."""
        return series_of(self._scan, shape)

    @cached_property
    def _scan(self) -> Assembler:
        with naming_faults(self.path):
            readouts = self._index()
            found, table = sort(readouts, self.path), readouts.table
        require_plain(readouts, self.path)
        parts = self.path, readouts, found, self._fetch
        if self.trajectory or self._has_trajectory(readouts, table[found.images[0].rows]):
            return OffGrid(*parts, self.trajectory)
        scan = OnGrid(*parts)
        if readouts.encoding.trajectory == "cartesian" and (separated := recounted(scan)):
            scan = OnGrid(self.path, separated, sort(separated, self.path), self._fetch)
        require_cartesian(scan.readouts, scan.sorted.images, self.path)
        return scan

    def _has_trajectory(self, readouts: Readouts, table: Array) -> bool:
        """Say whether the readouts hold positions, other than those of the lines of a grid."""
        paths = [path for _, path in self._fetch(table["place"][:: len(table) // 3 + 1])]
        if min(path.shape[1] for path in paths) < 2:
            return False
        named = readouts.encoding.trajectory != "cartesian"
        return named or all(any(np.ptp(path[:, axis]) for path in paths) for axis in (0, 1))

    def _probe(self) -> Header:
        return self._scan.layout.header

    def _read(self, index: int) -> KspaceSlice | NonCartesianSlice:
        scan, (noise, words) = self._scan, self._noise
        found, variance = scan.slice(*divmod(index, self.header.depth or 1))
        said = (*scan.readouts.assumed, *scan.sorted.assumed, *words, *found.assumed)
        if isinstance(found, KspaceSlice) and found.reference is not None:
            found = replace(found, reference=self.finite(found.reference, np.complex64))
        return replace(
            found,
            values=self.finite(found.values, np.complex64),
            noise=None if noise is None else noise * np.float32(variance**0.5),
            assumed=said + ((VOLUME,) if self.header.depth else ()),
        )

    @cached_property
    def _noise(self) -> tuple[Array | None, tuple[str, ...]]:
        """The noise scan (coils, samples) at the bandwidth of the data, or why there is none."""
        scan, coils = self._scan, self.header.shape[0]
        table = scan.readouts.table
        rows = np.flatnonzero(table["noise"] & (table["coils"] == coils))
        rows = rows[table["samples"][rows].cumsum() - table["samples"][rows] < NOISE_SAMPLES]
        if len(rows):
            noise = np.concatenate([values for values, _ in scan.kept(rows)], 1)
            dwells = table["dwell"][[rows[0], scan.sorted.images[0].rows[0]]].astype(float)
            ratio = dwells[0] / dwells[1] if 1e-3 < dwells.min() <= dwells.max() < 1e4 else 1
            enough = noise.shape[1] >= 8 * coils and np.isfinite(noise).all()
            if enough and np.linalg.matrix_rank(noise.astype(complex), rtol=1e-5) == coils:
                return noise * np.float32(
                    (ratio / scan.readouts.encoding.noise_bandwidth) ** 0.5
                ), ()
        words = "the file's noise scan is too short, blank or of other coils, and was not used"
        return None, ((words,) if table["noise"].any() else ())
