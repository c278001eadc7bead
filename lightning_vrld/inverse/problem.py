"""What a reconstruction method is given."""

from dataclasses import dataclass

from torch import Tensor

from lightning_vrld.inverse.likelihood import GaussianLikelihood
from lightning_vrld.sampling.contracts import Denoiser, Subset
from lightning_vrld.sampling.estimators import Estimator
from lightning_vrld.sampling.subsets import Draws, partition


@dataclass(frozen=True)
class Problem:
    """One slice, scaled to the prior's range: the unknown is `gain * image + origin`.

    Args:
        likelihood: The data.
        denoiser: The prior.
        guess: The zero-filled or FBP image (channels, H, W).
        estimator: How to estimate the likelihood's gradient, and from how many blocks.
        draws: How to choose the blocks. Its seed is the slice's.
        gain: From the scan's units to the prior's.
        origin: Where empty space lies (channels, 1, 1).
    """

    likelihood: GaussianLikelihood
    denoiser: Denoiser
    guess: Tensor
    estimator: Estimator
    draws: Draws
    gain: float = 1.0
    origin: Tensor | float = 0.0

    @property
    def subsets(self) -> tuple[Subset, ...]:
        """Evenly spaced subsets of the batch size."""
        return partition(self.likelihood.blocks, self.estimator.batch_size)

    def subset(self, step: int) -> Subset:
        """Return the blocks of a step: the same that the Langevin samplers would draw."""
        return self.draws.subset(self.likelihood.blocks, self.estimator.batch_size, step)

    def guesses(self, chains: int) -> Tensor:
        """Return a copy of the guess for each chain (chains, channels, H, W)."""
        return self.guess.expand(chains, *self.guess.shape).clone()

    def unscaled(self, x: Tensor) -> Tensor:
        """Bring positions (chains, channels, H, W) back to the scan's units."""
        return (x - self.origin) / self.gain
