"""Real NumPy arrays."""

import numpy as np

from lightning_vrld.data.axes import arrange, open_npy
from lightning_vrld.data.volume import Array, Header, Volume
from lightning_vrld.errors import require


class RealArray(Volume[Array]):
    """A `.npy` file of shape (H, W) or (slices, H, W)."""

    def _stack(self) -> Array:
        array = open_npy(self.path)
        require(
            not np.iscomplexobj(array),
            f"{self.path} is complex. Use --config kspace.yaml for k-space, or save a magnitude.",
        )
        return arrange(array, self.axes, "shw", self.path)

    def _probe(self) -> Header:
        slices, *shape = self._stack().shape
        return Header(slices, tuple(shape))

    def _read(self, index: int) -> Array:
        return self.finite(self._stack()[index])
