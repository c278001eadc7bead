"""The option groups of `predict`'s model."""

from dataclasses import dataclass
from typing import Literal

from lightning_vrld.errors import InputError, require, require_positive
from lightning_vrld.sampling.estimators import MLVRLD, SGLD, SLVRLD, Estimator

ESTIMATORS: dict[str, type[Estimator]] = {"sgld": SGLD, "ml_vrld": MLVRLD, "sl_vrld": SLVRLD}


@dataclass(frozen=True)
class LikelihoodSettings:
    """How the data enter each step.

    Args:
        estimator: The estimator of the gradient. With `full`, any method uses every block.
        batch_size: Coils or views a step. Unset: the fast method chooses from the scan, and the
            others take half of the coils, or a sixth of the views.
        beta: The weight of the last estimate.
        p: The probability of starting afresh from a large batch.
        large_batch_size: Blocks in a large batch. Unset: all of them.
        order: `spaced` shuffles evenly spaced subsets. `random`, the paper's, draws each afresh.
        coil_energy: Compress to the virtual coils that keep this share of the maps' energy.
            Unset: use the coils as they are.
        variance: A fixed noise variance, for images on [-1, 1] and an operator of norm 1, as in
            the paper. Unset: the scan's own.
    """

    estimator: Literal["sgld", "ml_vrld", "sl_vrld", "full"] = "sl_vrld"
    batch_size: int | None = None
    beta: float = 0.3
    p: float = 0.0
    large_batch_size: int | None = None
    order: Literal["spaced", "random"] = "spaced"
    coil_energy: float | None = 0.999
    variance: float | None = None

    def __post_init__(self) -> None:
        require_positive("model.likelihood.", batch_size=self.batch_size, variance=self.variance)
        require(
            self.coil_energy is None or 0 < self.coil_energy <= 1,
            f"model.likelihood.coil_energy must lie in (0, 1], not {self.coil_energy}.",
        )
        try:
            self.build(blocks=1, usual_batch_size=1)
        except InputError as error:
            raise InputError(f"model.likelihood: {error}") from None

    def build(self, blocks: int, usual_batch_size: int) -> Estimator:
        """Return the estimator for a scan with so many blocks."""
        if self.estimator == "full":
            return SGLD(blocks)
        size = min(self.batch_size or usual_batch_size, blocks)
        return ESTIMATORS[self.estimator](size, self.beta, self.p, self.large_batch_size)


@dataclass(frozen=True)
class Runtime:
    """How the work is laid out. These options change results by rounding at most.

    Args:
        bfloat16: Run the network in bfloat16. Unset: where that is faster, but not for a public
            prior. Chains stay float32.
        compile: Compile the network, which takes a minute or more. It may pay on a GPU.
        chains_at_once: The most chains that run side by side on a device.
        measurements: Keep data and coil maps on the `device`, or on the `host` or on `disk` and
            move only the blocks that are drawn.
        snapshot_seconds: The time between snapshots of running chains.
        read_ahead: Read and pose the next slice while this one is sampled. Two are then in memory.
    """

    bfloat16: bool | None = None
    compile: bool = False
    chains_at_once: int = 8
    measurements: Literal["device", "host", "disk"] = "device"
    snapshot_seconds: float = 60.0
    read_ahead: bool = True

    def __post_init__(self) -> None:
        require_positive(
            "model.runtime.",
            chains_at_once=self.chains_at_once,
            snapshot_seconds=self.snapshot_seconds,
        )
