"""The CT projector of CPUs: compiled, threaded and matrix-free."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType

import numpy as np
import torch
from torch import Tensor

from lightning_vrld.core.slices import Array
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.projector import Projector
from lightning_vrld.sampling.contracts import Subset
from lightning_vrld.system.threads import in_threads, shares_of

VIEWS_AT_ONCE = 64


def best_projector(
    geometry: Geometry, ray_weights: Tensor | None = None, device: torch.device | None = None
) -> Projector:
    """Return the faster projector for a device."""
    kind = CompiledProjector if device is None or device.type == "cpu" else Projector
    return kind(geometry, ray_weights, device)


@dataclass(frozen=True)
class _Bundle:
    """The rays of some views that cross each row or, `turned`, each column.

    `places` (rays,) are their numbers among those views' rays, and `lengths` a sample's weight.
    """

    turned: bool
    places: Array
    starts: Array
    strides: Array
    lengths: Array

    def pairs(self, x: Tensor) -> Iterator[tuple[slice, Array]]:
        """Yield each two chains of images (chains, 1, H, W), viewed so that rays cross rows."""
        images = x.numpy()[:, 0].swapaxes(1, 2) if self.turned else x.numpy()[:, 0]
        return ((slice(n, n + 2), images[n : n + 2]) for n in range(0, len(x), 2))


class CompiledProjector(Projector):
    """The same map as `Projector`. What is not plain float32 goes through that."""

    _prepared: Mapping[Subset, list[_Bundle]] = MappingProxyType({})

    def prepare(self, subsets: tuple[Subset, ...]) -> None:
        """Sort these subsets' rays by direction. No weights are stored."""
        self._prepared = {subset: self._bundles(subset) for subset in subsets}

    def _parts(self, subset: Subset, chains: int) -> Iterator[Subset]:
        return (subset[n : n + VIEWS_AT_ONCE] for n in range(0, len(subset), VIEWS_AT_ONCE))

    def _enter(self, x: Tensor) -> Tensor:
        return x

    def _leave(self, x: Tensor) -> Tensor:
        return x

    def _measure(self, x: Tensor, part: Subset) -> Tensor:
        from lightning_vrld.ct.kernels import project  # Here, so that MRI never waits for numba.

        if not _is_plain(x):
            return super()._measure(super()._enter(x), part)
        sums = np.empty((len(x), len(part) * self.geometry.detectors), np.float32)
        for rays in self._bundles(part):
            found = np.empty((len(x), len(rays.places)), np.float32)
            cuts = shares_of(len(rays.places), max(self.shape))
            for pair, images in rays.pairs(x):
                parts = ((rays.starts[cut], rays.strides[cut], found[pair, cut]) for cut in cuts)
                in_threads([partial(project, images, *bundle) for bundle in parts])
            sums[:, rays.places] = found * rays.lengths
        return torch.from_numpy(sums.reshape(len(x), len(part), -1))

    def _add_adjoint(self, total: Tensor, residual: Tensor, part: Subset) -> None:
        from lightning_vrld.ct.kernels import add_adjoint

        if not _is_plain(total, residual):
            inner = super()._enter(torch.zeros_like(total))
            super()._add_adjoint(inner, residual, part)
            total += super()._leave(inner)
            return
        for rays in self._bundles(part):
            sums = residual.numpy().reshape(len(total), -1).take(rays.places, 1) * rays.lengths
            for pair, images in rays.pairs(total):
                job = partial(add_adjoint, images, rays.starts, rays.strides, sums[pair])
                cuts = shares_of(images.shape[1], len(rays.places))
                in_threads([partial(job, cut.start, cut.stop) for cut in cuts])

    def _bundles(self, part: Subset) -> list[_Bundle]:
        if part in self._prepared:
            return self._prepared[part]
        rays = self._rays.numpy()[list(part)].reshape(-1, 5)
        upright = (rays[:, 0] == 0) & (rays[:, 2] == 1)
        return [
            _Bundle(
                not minor, members, rays[members, minor], rays[members, 2 + minor], rays[members, 4]
            )
            for minor, members in enumerate((np.flatnonzero(~upright), np.flatnonzero(upright)))
            if len(members)
        ]


def _is_plain(*tensors: Tensor) -> bool:
    return all(t.dtype == torch.float32 and not t.requires_grad for t in tensors)
