import copy

import pytest

from lightning_vrld.mri import calibration, widening
from lightning_vrld.mri.nlinv import fit_centre

FITS = {}


@pytest.fixture(autouse=True)
def _fit_once(monkeypatch):
    """Many tests begin with the same samples, and to fit their coil maps takes half a second."""

    def remembered(samples, trajectory, reach):
        values = (samples.numpy().tobytes(), trajectory.positions.numpy().tobytes())
        if (key := (*values, trajectory.shape, reach)) not in FITS:
            FITS[key] = fit_centre(samples, trajectory, reach)
        return copy.deepcopy(FITS[key])

    for module in (calibration, widening):
        monkeypatch.setattr(module, "fit_centre", remembered)
