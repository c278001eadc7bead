"""Arrays in, result out."""

from dataclasses import fields
from numbers import Integral
from typing import Any

import torch

from lightning_vrld.config.keywords import built, naming_keywords
from lightning_vrld.config.sampling import PRIORS
from lightning_vrld.errors import require
from lightning_vrld.measurements import KSpace, Measurement, Sinogram, Task
from lightning_vrld.observer import Notes, Progress
from lightning_vrld.reconstructor import Reconstructor
from lightning_vrld.result import Result
from lightning_vrld.sampling.schedules import FastSchedule
from lightning_vrld.system.hardware import torch_defaults, usable_device

PATIENCE = 2.0
"""Work that takes more seconds shows a progress bar."""
OF_THE_SCAN = {"axes", *KSpace.keywords(), *Sinogram.keywords()}
OF_THE_METHOD = {field.name for field in fields(FastSchedule)}
"""Keywords that are likely to be given in the wrong place."""


def reconstruct(
    scan: Measurement,
    *,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: bool = True,
    **model: Any,
) -> Result:
    """Reconstruct a scan, with an error bar for each pixel, just as the `predict` command does.

    Args:
        scan: A `KSpace` or a `Sinogram`, or what `read` returns.
        seed: Seeds the chains.
        device: Where they run. Unset: a CUDA device if there is one.
        progress: Show a bar during long work.
        model: The `model.` options, such as `prior`, `chains`, `method` and `options`. Unset, they
            are as for the command. `prior` may also be an object.
    """
    require(
        isinstance(scan, Measurement),
        f"scan is {type(scan).__name__}. Give KSpace(array), Sinogram(array, ...) or read(path).",
    )
    require(
        isinstance(seed, Integral) and int(seed) >= 0, f"seed is a whole number from 0, not {seed}."
    )
    with naming_keywords(), torch_defaults():
        reconstructor = built(Reconstructor, _settings(scan, model), ("seed", "device"))
        reconstructor.device = usable_device(device)
        scan = scan.with_options(seed=int(seed))
        reconstructor.check(scan)
        scan.expect(scan.indices)
        for index in scan.indices:  # A fault in the last slice must not wait for the first.
            scan.check(index)
        tasks = [Task(number, scan, index) for number, index in enumerate(scan.indices)]
        observers = [Progress(PATIENCE), Notes()] if progress else [Notes()]
        slices = list(reconstructor.run(tasks, observers))
        return Result.of_slices(slices, scan.voxel_size(slices[0].maps["reconstruction"].shape))


def _settings(scan: Measurement, given: dict[str, Any]) -> dict[str, Any]:
    """Refuse keywords that belong elsewhere. A program gets its samples unless it says not."""
    for name in given:
        require(
            name not in OF_THE_SCAN,
            f"{name} describes the scan. Give it to KSpace, Sinogram or read.",
        )
        require(
            name not in OF_THE_METHOD,
            f"{name} is an option of the method. Give options={{'{name}': ...}}.",
        )
    return {"prior": PRIORS.get(scan.name), "save_samples": True, **given}
