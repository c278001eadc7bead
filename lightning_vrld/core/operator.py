"""A linear map from images to measurements, split into blocks, and where its data are kept."""

import copy
import math
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.core.solvers import LinearMap, largest_eigenvalue
from lightning_vrld.sampling.contracts import Parameters, Subset

T = TypeVar("T")

Weight = float | Tensor
"""A weight on the residual: a number, or a gain at each frequency of the image."""


@dataclass(frozen=True)
class Storage:
    """The memory of a device or, if `folder` is set, nameless files mapped from that folder."""

    device: torch.device
    folder: Path | None = None

    def empty(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """Make room for a tensor."""
        if self.folder is None:
            return torch.empty(shape, dtype=dtype, device=self.device)
        self.folder.mkdir(parents=True, exist_ok=True)
        size = math.prod(shape) * dtype.itemsize
        with tempfile.TemporaryFile(dir=self.folder) as file:
            # Really writing the file turns a full disk into an error here, not a crash later.
            for start in range(0, size, 2**20):
                file.write(bytes(min(2**20, size - start)))
            file.flush()
            mapped = np.memmap(file, np.uint8, "r+", shape=(size,))
        return torch.from_numpy(mapped).view(dtype).view(shape)

    def keep(self, tensor: Tensor) -> Tensor:
        """Move a tensor here, unless it already is."""
        if self.folder is None:
            return tensor.to(self.device)
        # Only memory that torch allocated itself can be resized.
        mapped = not tensor.untyped_storage().resizable()
        return tensor if mapped else self.empty(tensor.shape, tensor.dtype).copy_(tensor)

    @property
    def host(self) -> "Storage":
        """The same folder, or else the host's memory: where data are first put together."""
        return Storage(torch.device("cpu"), self.folder)


HOST = Storage(torch.device("cpu"))


class Operator(ABC):
    """Maps real images (chains, channels, ...) to measurements (chains, blocks, points).

    A subclass gives the map of a few blocks and its adjoint. Larger subsets are worked through in
    such parts, so the working memory does not grow with the number of blocks.

    Args:
        shape: An image's (channels, ...): a slice, a volume or a series.
        blocks: The number of coils, views or other blocks.
        device: Where images are.
    """

    usual_subsets = 6
    """The blocks are dealt into so many subsets for methods that do not ask `batch_size`."""
    independence = 1.0
    """The share of the data that count in a mean square."""
    fits_only_data = False
    """Whether the scanner's parameters correct the data, and leave the map and its norms alone."""

    def __init__(self, shape: tuple[int, ...], blocks: int, device: torch.device) -> None:
        self.shape = shape
        self.blocks = blocks
        self.device = device
        self.everything: Subset = tuple(range(blocks))
        self.parameters: Parameters = {}
        self._known: dict[Hashable, Any] = {}

    def at(self, parameters: Parameters) -> Self:
        """Return the operator of a scanner with these parameters, and with its own norms."""
        if not (parameters or self.parameters):
            return self
        changed = copy.copy(self)
        changed.parameters, changed._known = parameters, self._known if self.fits_only_data else {}
        return changed

    def fit(self, x: Tensor, y: Tensor, kept: Tensor | None = None) -> Parameters:
        """Return parameters that better explain data y (blocks, points) by images (chains, ...).

        Only the data that are `kept` (blocks, points or 1) count.
        """
        return self.parameters

    def _data(self, y: Tensor, part: Subset) -> Tensor:
        """Return some blocks of y, for all chains or each, less what the scanner has added."""
        return take(y, part, self.device)

    @abstractmethod
    def _measure(self, x: Tensor, part: Subset) -> Tensor:
        """Return the measurements (chains, len(part), points) of images in the inner layout."""

    @abstractmethod
    def _add_adjoint(self, total: Tensor, residual: Tensor, part: Subset) -> None:
        """Add the adjoint of a residual (chains, len(part), points) to inner-layout images."""

    def _enter(self, x: Tensor) -> Tensor:
        """Put images in the layout that suits the operator, once for all parts."""
        return x

    def _leave(self, x: Tensor) -> Tensor:
        return x

    def _parts(self, subset: Subset, chains: int) -> Iterator[Subset]:
        # A CPU is fastest with its work in the cache, a GPU with much work at once.
        pixels = 2**17 * torch.get_num_threads() if self.device.type == "cpu" else 2**23
        size = max(1, pixels // (chains * math.prod(self.shape[1:])))
        return (subset[start : start + size] for start in range(0, len(subset), size))

    def forward(self, x: Tensor, storage: Storage | None = None) -> Tensor:
        """Return A x, of shape (chains, blocks, points), on the device or in the given storage."""
        inner, y = self._enter(x), None
        for part in self._parts(self.everything, len(x)):
            values = self._measure(inner, part)
            if y is None:
                shape = (len(x), self.blocks, values.shape[-1])
                y = (storage or Storage(self.device)).empty(shape, values.dtype)
            if rows := _as_slice(part):
                y[:, rows] = values
            else:
                y[:, list(part)] = values.to(y.device)
        assert y is not None
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        """Return A^T y for measurements (chains, blocks, points)."""
        total = self._enter(
            torch.zeros(len(y), *self.shape, dtype=y.real.dtype, device=self.device)
        )
        for part in self._parts(self.everything, len(y)):
            self._add_adjoint(
                total, take(y.transpose(0, 1), part, self.device).transpose(0, 1), part
            )
        return self._leave(total)

    def normal(
        self,
        x: Tensor,
        subset: Subset,
        weight: Weight = 1.0,
        y: Tensor | None = None,
        share: float = 1.0,
    ) -> Tensor:
        """Return A_S^T weight (A_S x - share y_S) in one pass, for data y (blocks, points)."""
        inner = self._enter(x)
        total = torch.zeros_like(inner)
        for part in self._parts(subset, len(x)):
            residual = self._measure(inner, part)
            if y is not None:
                residual = residual.sub(self._data(y, part), alpha=share)
            self._add_adjoint(total, self._weigh(residual, weight), part)
        return self._leave(total)

    def _weigh(self, residual: Tensor, weight: Weight) -> Tensor:
        """Weigh a residual (chains, blocks, points). Gains filter it along its points."""
        if not isinstance(weight, Tensor):
            return residual * weight
        filtered: Tensor = torch.fft.irfft(torch.fft.rfft(residual) * weight, residual.shape[-1])
        return filtered

    def residuals(
        self, x: Tensor, y: Tensor, subset: Subset | None = None
    ) -> Iterator[tuple[Subset, Tensor]]:
        """Yield a few blocks at a time, and their A x - y (chains, blocks, points)."""
        inner = self._enter(x)
        for part in self._parts(subset or self.everything, len(x)):
            yield part, self._measure(inner, part) - self._data(y, part)

    def misfit(self, x: Tensor, y: Tensor, subset: Subset | None = None) -> Tensor:
        """Return the mean square (chains,) of A x - y, for each real component that counts."""
        total = x.new_zeros(len(x))
        for _, residual in self.residuals(x, y, subset):
            total += residual.abs().square().sum((1, 2))
        components = len(subset or self.everything) * y.shape[1] * (1 + y.is_complex())
        return total / components / self.independence

    def once(self, key: Hashable, measure: Callable[[], T]) -> T:
        """Measure something about this operator the first time that it is asked for."""
        if key not in self._known:
            self._known[key] = measure()
        known: T = self._known[key]
        return known

    def random_image(self) -> Tensor:
        """Return white noise (1, channels, ...) that is the same on every call and device."""
        noise = torch.randn(1, *self.shape, generator=torch.Generator().manual_seed(0))
        return noise.to(self.device)

    def norm(self) -> float:
        """Measure |A|^2."""
        return self.once("norm", lambda: self._top(partial(self.normal, subset=self.everything)))

    def nominal_norm(self) -> float:
        """Return the |A|^2 that a fixed noise variance is relative to."""
        return self.norm()

    def lipschitz(self, subsets: tuple[Subset, ...]) -> Weight:
        """Measure the most curvature that a subset's gradient has, overall or at each frequency."""
        return self.once(
            ("lipschitz", subsets),
            lambda: self._lipschitz_profile(len(subsets[-1])) * self._peak(subsets),
        )

    def scatter(self, subsets: tuple[Subset, ...]) -> float:
        """Measure the variance between the subsets' curvatures, over the largest of them."""
        one, other = _far_apart(subsets)

        def measure() -> float:
            gap = self._top(lambda x: self._scaled(x, one) - self._scaled(x, other))
            return (gap * (1 - 1 / len(subsets))) ** 2 / self._peak(subsets)

        return self.once(("scatter", subsets), measure) if one != other else 0.0

    def _peak(self, subsets: tuple[Subset, ...]) -> float:
        def measure() -> float:
            flatten = partial(self._scaled, weight=1 / self._lipschitz_profile(len(subsets[-1])))
            return max(self._top(partial(flatten, subset=s)) for s in set(_far_apart(subsets)))

        return self.once(("peak", subsets), measure)

    def _scaled(self, x: Tensor, subset: Subset, weight: Weight = 1.0) -> Tensor:
        return self.normal(x, subset, weight * (self.blocks / len(subset)))

    def _top(self, operator: LinearMap) -> float:
        return largest_eigenvalue(operator, self.random_image())

    def _lipschitz_profile(self, batch_size: int) -> Weight:
        """Say, up to a factor, how a batch's curvature varies with frequency."""
        return 1.0

    def batch_size(self) -> int:
        """Return the blocks a step that give the fast sampler its best image for the work."""
        return self.blocks

    def prepare(self, subsets: tuple[Subset, ...]) -> None:  # noqa: B027
        """Get ready for many passes over these subsets."""


def _far_apart(subsets: tuple[Subset, ...]) -> tuple[Subset, Subset]:
    """Evenly spaced subsets are alike, so two that lie far apart stand for them all."""
    return subsets[-1], subsets[len(subsets) // 2 - 1]


def take(blocks: Tensor, part: Subset, device: torch.device) -> Tensor:
    """Bring some rows of `blocks` to the device, with no index tensor and, if possible, no copy."""
    cut = _as_slice(part)
    rows = blocks[cut] if cut else torch.stack([blocks[block] for block in part])
    return rows.to(device, non_blocking=device.type == "cuda")


def _as_slice(part: Subset) -> slice | None:
    stride = part[1] - part[0] if len(part) > 1 else 1
    is_even = stride > 0 and part == tuple(range(part[0], part[-1] + 1, stride))
    return slice(part[0], part[-1] + 1, stride) if is_even else None
