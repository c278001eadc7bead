"""Each kind of scan. These alone know both the files and the physics."""

from os import PathLike
from typing import Any

from lightning_vrld.errors import InputError
from lightning_vrld.measurements.base import Measurement, Task, share
from lightning_vrld.measurements.kspace import KSpace
from lightning_vrld.measurements.simulated import SimulatedCt, SimulatedMri, Simulation
from lightning_vrld.measurements.sinogram import Sinogram

MODALITIES: dict[str, type[Measurement]] = {
    kind.name: kind for kind in (SimulatedMri, SimulatedCt, KSpace, Sinogram)
}
"""What `data.scan` can name."""


def read(path: str | PathLike[str], **options: Any) -> KSpace | Sinogram:
    """Open a scan of either kind, with `key` and the keywords of `KSpace` or of `Sinogram`."""
    kinds = [kind for kind in (KSpace, Sinogram) if not kind.stray(options)]
    faults = []
    for kind in kinds or [KSpace]:
        try:
            return kind.from_file(path, **options)
        except InputError as fault:
            faults.append(str(fault))
    if len(set(faults)) == 1:
        raise InputError(faults[0])
    raise InputError(f"As k-space: {faults[0]} As a sinogram: {faults[1]}")
