"""Notice chains that diverge. These checks are the only times the host waits for the device."""

from torch import Tensor
from torch.nn.functional import cosine_similarity

from lightning_vrld.errors import DivergenceError

CHECK_EVERY = 10
"""Steps between checks, where a level is a single step."""


def check_bounded(x: Tensor, step: int, bound: float = 1e12) -> None:
    """Raise if any value has passed the bound or is not a number."""
    if x.device.type != "meta" and not x.abs().max() < bound:
        raise diverged(step)


def check_calm(x: Tensor, velocity: Tensor, before: Tensor, sigma: float, step: int) -> None:
    """Raise if a chain of (chains, ...) moves far faster than noise explains, and does not slow.

    Unstable steps make an oscillation that shows in the velocity long before any value is large.
    A sound chain moves by less than `sigma` a step, but for the scatter of data that do not quite
    fit the model, and for a rush from its start, which friction soon drains.
    """
    speed = rms(velocity)
    wild = (speed > 4 * sigma + 0.05 * rms(x)) & (speed > 0.8 * rms(before))
    if x.device.type != "meta" and wild.any():
        raise diverged(step)


def is_coasting(velocity: Tensor, before: Tensor) -> bool:
    """Say whether all chains hold the last step's course. An unstable step turns them around."""
    course = cosine_similarity(velocity.flatten(1), before.flatten(1))
    return velocity.device.type != "meta" and bool((course > 0.9).all())


def rms(x: Tensor) -> Tensor:
    """Return the root mean square (chains,) of each chain (chains, ...)."""
    return x.flatten(1).square().mean(1).sqrt()


def diverged(step: int) -> DivergenceError:
    """Return the error for chains that have diverged."""
    return DivergenceError(
        f"The chains diverged by step {step}: the step size is too large for this scan. "
        "Lower the method's step_size, stability or weight in model.options."
    )
