"""The `model.` options of the commands that reconstruct, and the keywords of `reconstruct`."""

from dataclasses import dataclass
from typing import Literal

from lightning_vrld.errors import require, require_positive

CHAINS = 2
"""The default number of chains."""
EXPLORERS = 4
"""The default number of chains where a wedge is missing, or the object is truncated."""
PRIORS = {"mri": "brain", "kspace": "mri", "ct": "xray", "sinogram": "xray"}
"""The default prior of each kind of scan."""
FIRST_LEVELS = {"mri": 1.0, "kspace": 2.0}
"""The fast schedule's `sigma_max` for MRI. From lower down, few coils would leave ghosts."""
COASTING = {
    "mri": {"duration": 2.5, "friction": 0.47, "temperature": 1.05},
    "kspace": {"duration": 1.6, "friction": 0.67, "temperature": 0.94},
}
"""Factors on the fast schedule where each step takes every coil.

An exact gradient leaves no noise of subsets for friction to drain, so chains may coast much
further between calls. Measured scans keep more friction, for what their model does not explain,
and run colder, as their self-check widens the error bar.
"""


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
        require_positive(
            "model.likelihood.",
            batch_size=self.batch_size,
            large_batch_size=self.large_batch_size,
            variance=self.variance,
        )
        require(
            self.coil_energy is None or 0 < self.coil_energy <= 1,
            f"model.likelihood.coil_energy must lie in (0, 1], not {self.coil_energy}.",
        )
        for name, share in (("beta", self.beta), ("p", self.p)):
            require(0 <= share <= 1, f"model.likelihood.{name} must lie in [0, 1], not {share}.")
        require(
            not self.estimator.endswith("vrld") or self.beta < 1 or self.p > 0,
            "model.likelihood: With beta = 1, p must be above 0: errors never fade.",
        )

    @property
    def takes_subsets(self) -> bool:
        """Whether a step may take only some of the coils. Compressed coils all fit in one."""
        return self.estimator != "full" and not (self.batch_size is None and self.coil_energy)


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
        read_ahead: Calibrate the next slice while this one is sampled. Two are then in memory.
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


@dataclass(frozen=True)
class ModelOptions:
    """The prior, the sampler and the error bar.

    Args:
        prior: A bundled name (`mri`, `brain`, `xray`, `ct`), what `fit` wrote, the paper's
            `fastmri_brain.pth`, an MRI prior of InverseBench, a diffusers pipeline's folder, or
            OWNER/NAME on the Hugging Face Hub.
            A program may also give a `Prior`. Unset: `mri` for measured k-space, `brain` for
            simulated MRI, and `xray` for CT.
        chains: Samples of each slice. Their mean is the image, and their spread gives its error
            bar. Unset: 2, which is one pair.
        method: `fast` or `paper` annealed Langevin; or `pula`, `direct`, `tv`, `red`, `pnp_fista`,
            `dps` or `pnp_dm`.
        options: The method's own options, such as `--model.options.step_size 5e-6`.
        likelihood: How the data enter each step.
        runtime: How the work is laid out.
        calibration: A file from `calibrate`. It adds `lower` and `upper` maps, and gives
            its own values to the sampler's options that are unset.
        save_samples: Keep every chain's sample.
        pairs: Run chains in pairs with opposite noise, which gives a better mean. False: run them
            independently, to look for a second mode. Unset: true.
        holdout: Check each slice's error bar on data that a further, shorter run leaves out, and
            widen `std` by what that finds. Unset: for measured scans.
        explore: The independent chains of a slice with a missing wedge or a truncated object. They
            start from a higher noise level. 0: sample it as any other. Unset: `chains`, or else 4.
    """

    prior: str | None = None
    chains: int | None = None
    method: str = "fast"
    options: dict[str, float] | None = None
    likelihood: LikelihoodSettings = LikelihoodSettings()
    runtime: Runtime = Runtime()
    calibration: str | None = None
    save_samples: bool = False
    pairs: bool | None = None
    holdout: bool | None = None
    explore: int | None = None

    def __post_init__(self) -> None:
        require_positive("model.", chains=self.chains)
        require((self.explore or 0) >= 0, f"model.explore must be 0 or more, not {self.explore}.")
