"""The reader of a scanner's format, which stores one readout after another."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from lightning_vrld.core.slices import Array, KspaceSlice, NonCartesianSlice
from lightning_vrld.errors import require
from lightning_vrld.io.arrays import VOLUME
from lightning_vrld.io.raw.cartesian import Cartesian, recounted
from lightning_vrld.io.raw.non_cartesian import NonCartesian
from lightning_vrld.io.raw.readouts import Assembler, Readouts, sort
from lightning_vrld.io.reader import Header, Reader, Series, patient_affine
from lightning_vrld.system.files import naming_faults

NOISE_SAMPLES = 2**15
"""More would not improve a covariance."""
_EPI = (
    "is an EPI scan, whose ghosts and distortion cannot be corrected here. Give a scan that reads "
    "each line in the same direction. If it has bipolar echoes, count them as contrasts."
)
_REORDERED = "the slices were put in the order of their positions"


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
        return self._scan.images[index // (self.header.depth or 1)].label

    def series(self, shape: tuple[float, ...]) -> list[Series]:
        """Place the slices by the readouts' positions and directions."""
        return _series_of(self._scan, shape)

    @cached_property
    def _scan(self) -> Assembler:
        with naming_faults(self.path):
            readouts = self._index()
            order = sort(readouts, self.path)
        require(readouts.encoding.trajectory != "epi", f"{self.path} {_EPI}")
        require(
            readouts.encoding.bands <= 1,
            f"{self.path} is a simultaneous multi-slice scan, whose slices cannot be separated "
            "here. Give a scan that excites one slice at a time.",
        )
        if self.trajectory or self._has_trajectory(readouts, readouts.table[order.images[0].rows]):
            return NonCartesian(self.path, readouts, order, self._fetch, self.trajectory)
        scan = Cartesian(self.path, readouts, order, self._fetch)
        if readouts.encoding.trajectory == "cartesian" and (separated := recounted(scan)):
            scan = Cartesian(self.path, separated, sort(separated, self.path), self._fetch)
        _require_grid(scan)
        return scan

    def _has_trajectory(self, readouts: Readouts, table: Array) -> bool:
        """Say whether the readouts hold positions, other than those of the lines of a grid."""
        paths = [path for _, path in self._fetch(table["place"][:: len(table) // 3 + 1])]
        if min(path.shape[1] for path in paths) < 2:
            return False
        named = readouts.encoding.trajectory != "cartesian"
        return named or all(any(np.ptp(path[:, axis]) for path in paths) for axis in (0, 1))

    def _probe(self) -> Header:
        return self._scan.header

    def _read(self, index: int) -> KspaceSlice | NonCartesianSlice:
        scan, (noise, words) = self._scan, self._noise
        found, variance = scan.slice(*divmod(index, self.header.depth or 1))
        order = () if scan.order.slices == sorted(scan.order.slices) else (_REORDERED,)
        volume = (VOLUME,) if self.header.depth else ()
        if isinstance(found, KspaceSlice) and found.reference is not None:
            found = replace(found, reference=self.finite(found.reference, np.complex64))
        return replace(
            found,
            values=self.finite(found.values, np.complex64),
            noise=None if noise is None else noise * np.float32(variance**0.5),
            assumed=(*scan.readouts.assumed, *order, *words, *found.assumed, *volume),
        )

    @cached_property
    def _noise(self) -> tuple[Array | None, tuple[str, ...]]:
        """The noise scan (coils, samples) at the bandwidth of the data, or why there is none."""
        scan, coils = self._scan, self.header.shape[0]
        table = scan.table
        rows = np.flatnonzero(table["noise"] & (table["coils"] == coils))
        rows = rows[table["samples"][rows].cumsum() - table["samples"][rows] < NOISE_SAMPLES]
        if len(rows):
            noise = np.concatenate([values for values, _ in scan.kept(rows)], 1)
            dwells = table["dwell"][[rows[0], scan.imaging[0]]].astype(float)
            ratio = dwells[0] / dwells[1] if 1e-3 < dwells.min() <= dwells.max() < 1e4 else 1
            enough = noise.shape[1] >= 8 * coils and np.isfinite(noise).all()
            if enough and np.linalg.matrix_rank(noise.astype(complex), rtol=1e-5) == coils:
                return noise * np.float32((ratio / scan.encoding.noise_bandwidth) ** 0.5), ()
        words = "the file's noise scan is too short, blank or of other coils, and was not used"
        return None, ((words,) if table["noise"].any() else ())


def _require_grid(scan: Cartesian) -> None:
    """Refuse readouts with no trajectory, unless they are lines of a grid."""
    path, name, fix = scan.path, scan.encoding.trajectory, "Give --data.kspace.trajectory."
    tables = [scan.table[image.rows] for image in scan.images]
    require(not any(np.ptp(table["reversed"].astype(int)) for table in tables), f"{path} {_EPI}")
    require(
        name == "cartesian", f"{path} is a {name} scan that does not hold its trajectory. {fix}"
    )
    require(
        any(np.ptp(table["line"]) for table in tables),
        f"{path} stored no line counters, as Pulseq sequences without labels and spectroscopy do "
        f"not, so nothing says where its readouts lie. {fix}",
    )


def _series_of(scan: Assembler, shape: tuple[float, ...]) -> list[Series]:
    """Return one series if the slices are evenly spaced and parallel, and else one for each."""
    images, numbers, depth = scan.images, scan.order.slices, scan.layout.crop[0]
    slices = np.full((images[-1].frame + 1, len(numbers), depth), -1)
    for place, image in enumerate(images):
        slices[image.frame, numbers.index(image.slice)] = place * depth + np.arange(depth)
    affines = np.array([_affine(scan, scan.readouts.poses[number], shape) for number in numbers])
    steps = np.diff(affines[:, :, 3], axis=0)
    if len(numbers) == 1 or (depth == 1 and np.allclose(affines, affines[0], atol=0.01)):
        return [Series("", slices.reshape(len(slices), -1), affines[0])]
    parallel = np.allclose(affines[:, :, :3], affines[0, :, :3], atol=1e-3)
    if depth == 1 and parallel and np.allclose(steps, steps[0], atol=0.05):
        affines[0, :, 0] = steps.mean(0)
        return [Series("", slices[..., 0], affines[0])]
    return [Series(f"_{n}", slices[:, n], affine) for n, affine in enumerate(affines)]


def _affine(scan: Assembler, pose: Array, shape: tuple[float, ...]) -> Array:
    """Map (slice, row, column) of one slice or slab to millimetres."""
    layout, encoding = scan.layout, scan.encoding
    pixels, axes = np.array([layout.crop[0], *shape]), list(layout.axes)
    fields = np.array([encoding.image_field[axis] or encoding.field[axis] for axis in axes])
    # The centre of the grid is the FFT's, and the crop is cut from around it.
    sides, crop = np.array(layout.sides), np.array(layout.crop)
    middle = np.where(pixels == crop, sides // 2 - (sides - crop) // 2, pixels // 2)
    directions = pose[1:] if abs(np.linalg.det(pose[1:])) > 0.5 else np.eye(3)
    steps = encoding.sign * directions[axes].T * np.where(fields > 0, fields / pixels, 1)
    return patient_affine(steps, pose[0] - steps @ middle)
