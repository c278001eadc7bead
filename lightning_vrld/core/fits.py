"""What was fitted of the scanner."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Fit(NamedTuple):
    """One of the scanner's imperfections, as the data show it.

    Args:
        name: The option that takes this value, in place of the fit.
        value: A number, or an array of them.
        unit: That of the value.
        words: What was found, as a clause of `assumed`.
    """

    name: str
    value: ArrayLike
    unit: str
    words: str

    def stored(self) -> dict[str, Any]:
        """Return the value and its unit as JSON holds them, to six figures."""
        values = np.asarray(self.value)
        if values.dtype.kind == "f":
            values = np.char.mod("%.6g", values).astype(float)
        return {"value": values.tolist(), "unit": self.unit}
