"""What a reconstruction method must offer."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from lightning_vrld.core import Problem
from lightning_vrld.errors import require_positive
from lightning_vrld.sampling.estimators import Estimate
from lightning_vrld.sampling.langevin import (
    CHECK_EVERY,
    Chains,
    check_bounded,
    check_calm,
    is_coasting,
)

Generators = Sequence[torch.Generator]


class Method(ABC):
    """A way to reconstruct. Subclasses are frozen dataclasses of their options.

    All state is in `Chains` and the generators, one a chain, so any method can be resumed.
    """

    counter: ClassVar[str] = "steps"
    """The option that counts the states that a whole run yields."""
    halved: ClassVar[str | None] = "step_size"
    """The option that is halved when the method has diverged, if there is one."""
    samples: ClassVar[bool] = True
    """Whether chains differ. A point estimate runs one chain, and has no spread."""
    is_baseline: ClassVar[bool] = False
    """Whether the method gives the plain guess, even where the scan has a better start."""
    full_batch: ClassVar[bool] = False
    """Whether the method always uses every block, whatever the batch size."""
    fits_batch: ClassVar[bool] = False
    """Whether an unset batch size is the operator's choice, and not a fixed share of the blocks."""
    refits_noise: ClassVar[bool] = False
    """Whether it refits on the way what are only estimates: a noise level, and columns' offsets."""
    needs_spaced: ClassVar[bool] = False
    """Whether the step is set from evenly spaced subsets, and holds for no others."""
    estimates: ClassVar[bool] = False
    """Whether gradients come from the problem's estimator, so that its `beta` matters."""
    reach: ClassVar[Mapping[str, float]] = {}
    """The options that `tune` searches, each within this factor of the config's value."""
    tunes_variance: ClassVar[bool] = False
    """Whether `tune` also searches a fixed likelihood variance, and scales `step_size` with it."""
    stops_anywhere: ClassVar[bool] = False
    """Whether the first `steps` are a whole shorter run, so a trial also finds where to stop."""

    def __post_init__(self) -> None:
        require_positive("", **vars(self))

    @classmethod
    def build(cls, options: dict[str, Any], temperature: float | None) -> "Method":
        """Return the method with these options, for a prior of this temperature."""
        return cls(**options)

    @property
    def length(self) -> int:
        """The number of states that a whole run yields."""
        return int(getattr(self, self.counter))

    def settled(self) -> int:
        """Return the level before which a fall in PSNR says nothing, as annealing is not over."""
        return 0

    def start(self, problem: Problem, generators: Generators) -> Tensor:
        """Return the first positions (chains, channels, H, W)."""
        return problem.guesses(len(generators))

    def gentler(self, problem: Problem) -> "Method | None":
        """Return the method with a smaller step, for when it has diverged, if it has a step."""
        name = self.halved
        return replace(self, **{name: getattr(self, name) / 2}) if name else None  # type: ignore[type-var]

    def from_higher(self) -> "Method":
        """Return the method for data that leave much open, so chains must forget their start."""
        return self

    def brief(self, problem: Problem) -> "Method":
        """Return the method that checks this one's error bar on a problem."""
        return self

    @abstractmethod
    def run(self, problem: Problem, chains: Chains, generators: Generators) -> Iterator[Chains]:
        """Go on from `chains.level`, and yield the state after each level."""


def advance(
    chains: Chains,
    position: Tensor,
    length: int,
    *,
    calls: int,
    blocks: int,
    velocity: Tensor | None = None,
) -> Chains:
    """Return the state one level on, having spent denoiser `calls` and block gradients."""
    tally = Estimate(position, position, chains.block_evaluations + blocks)
    level = chains.level + 1
    after = Chains(position, velocity, tally, level, level, chains.network_evaluations + calls)
    if level % CHECK_EVERY == 0 or level == length:
        check_bounded(position, level)
        before = chains.velocity if level >= CHECK_EVERY else None
        if velocity is not None and before is not None and not is_coasting(velocity, before):
            check_calm(position, velocity, before, 0.0, level)
    return after
