"""Sample the posterior of each slice, as a Lightning prediction."""

import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor

from lightning_vrld.data.scans import Job, ScanDataModule, Task
from lightning_vrld.errors import DivergenceError, require, require_positive
from lightning_vrld.evaluation.conformal import Calibration
from lightning_vrld.evaluation.summary import SliceResult, summarise
from lightning_vrld.hardware import peak_memory_mb
from lightning_vrld.nesting import flatten
from lightning_vrld.physics.problem import Method
from lightning_vrld.physics.scan import VERSION, Scan
from lightning_vrld.physics.storage import Storage
from lightning_vrld.priors.inference import NetworkDenoiser
from lightning_vrld.priors.store import digest, load_prior
from lightning_vrld.ranks import gather
from lightning_vrld.reconstruction.groups import Group, Snapshot, is_retry, run_groups
from lightning_vrld.reconstruction.methods import build_method
from lightning_vrld.reconstruction.posing import Posed, pose
from lightning_vrld.reconstruction.settings import LikelihoodSettings, Runtime

CHAINS = {1: 4, 2: 2}
"""The default number of chains in each version."""
RETRIED = "the chains diverged, and were run again with a smaller step"


class ChainObserver(Callback):
    """A callback that also sees inside `predict_step`, while the chains run."""

    def on_slice_start(self, job: Job) -> Mapping[int, Snapshot]:
        """Hear of a slice, and return any snapshots of its chains to continue from."""
        return {}

    def on_level(self, job: Job, posed: Posed, group: Group) -> None:
        """Hear that a group of chains has done a level."""

    def on_slice_error(self, job: Job, error: Exception) -> bool:
        """Hear that a slice has failed, and return whether the run should go on without it."""
        return False


@dataclass
class _Share:
    """What one rank has sampled of one slice: each chain's image and residual, and the cost."""

    task: int
    chains: dict[int, tuple[Tensor, float]] = field(default_factory=dict)
    network_evaluations: int = 0
    block_evaluations: int = 0
    retry: bool = False
    """Whether this is the second attempt, with a smaller step."""
    wants_retry: bool = False
    failed: bool = False

    def add(self, posed: Posed, group: Group) -> None:
        """Keep a finished group."""
        x = group.chains.position
        results = zip(posed.images(x).cpu(), posed.residuals(x).tolist(), strict=True)
        self.chains.update(zip(group.numbers, results, strict=True))
        self.network_evaluations = group.chains.network_evaluations
        self.block_evaluations = group.chains.block_evaluations


class PosteriorSamplingModule(LightningModule):
    """Reconstructs each slice of a `ScanDataModule`.

    Args:
        prior: A bundled name (`brain`, `ct`), a `fit` checkpoint or exported weights.
        chains: Samples of each slice. Their mean is the image, and their spread gives its error
            bar. Unset: 2, which is one pair.
        method: `fast` or `paper` annealed Langevin; or `pula`, `direct`, `tv`, `red`, `pnp_fista`,
            `dps` or `pnp_dm`.
        options: The method's own options, such as `--model.options.step_size 5e-6`.
        likelihood: How the data enter each step.
        runtime: How the work is laid out.
        calibration: A file from `calibrate`. It adds `lower` and `upper` maps, and gives
            its own values to `chains`, `options`, `pairs` and `version` where they are unset.
        save_samples: Keep every chain's sample.
        pairs: Run chains in pairs with opposite noise, which gives a better mean. False: run them
            independently, to look for a second mode. Unset: true.
        version: 1 is the sampler of stored runs of format 1, with four independent chains and their
            spread as `std`. Unset: 2, or that of the stored config, run or calibration.
    """

    def __init__(
        self,
        prior: str = "brain",
        chains: int | None = None,
        method: str = "fast",
        options: dict[str, float] | None = None,
        likelihood: LikelihoodSettings = LikelihoodSettings(),  # noqa: B008
        runtime: Runtime = Runtime(),  # noqa: B008
        calibration: str | None = None,
        save_samples: bool = False,
        pairs: bool | None = None,
        version: Literal[1, 2] | None = None,
    ) -> None:
        super().__init__()
        require_positive("model.", chains=chains)
        self.calibration = Calibration.load(Path(calibration).expanduser()) if calibration else None
        stored = self.calibration.settings if self.calibration else {}
        self.version: int = version or stored.get("model.version", VERSION)
        require(self.version in CHAINS, f"model.version must be 1 or 2, not {self.version}.")
        self.pairs: bool = stored.get("model.pairs", self.version > 1) if pairs is None else pairs
        require(
            self.version > 1 or not self.pairs,
            "model.pairs needs model.version 2, but these settings are of format 1. "
            "Start from a preset, with a new --output.",
        )
        self.chains_asked: int = chains or stored.get("model.chains", CHAINS[self.version])
        options = (self.calibration.options(method) if self.calibration else {}) | (options or {})
        self.method_name = method
        self.network = load_prior(prior)
        self.method = build_method(method, options, self.network.spec.temperature, self.version)
        require(
            method != "fast" or likelihood.order == "spaced" or likelihood.estimator == "full",
            "The fast method sets its step from evenly spaced subsets. "
            "Set model.likelihood.order to spaced.",
        )
        self.chains = self.chains_asked if self.method.samples else 1
        full_batch = replace(likelihood, estimator="full")
        self.likelihood = full_batch if self.method.full_batch else likelihood
        self.runtime = runtime
        self.save_samples = save_samples
        self.scratch: Path | None = None
        """Where measurements go with `runtime.measurements: disk`. Unset: the working folder."""
        self._denoisers: dict[torch.device, NetworkDenoiser] = {}

    def fingerprint(self, data: ScanDataModule) -> dict[str, Any]:
        """Return the settings that decide how good a reconstruction is, by their option names."""
        model = {
            "prior": digest(self.network),
            "version": self.version,
            "chains": self.chains,
            "pairs": self.pairs,
            "method": self.method_name,
            "options": vars(self.method),
            "likelihood": asdict(self.likelihood),
        }
        return flatten({"model": model, "data": data.fingerprint()})

    def check(self, data: ScanDataModule) -> None:
        """Refuse a prior or a calibration that does not suit the data."""
        require(
            self.network.spec.channels == 1 or data.scan in ("mri", "kspace"),
            "model.prior is complex, but CT images are real. Use a one-channel prior, such as ct.",
        )
        if self.calibration:
            self.calibration.check(self.fingerprint(data))

    def setup(self, stage: str) -> None:
        """Check the data that the trainer was given."""
        if isinstance(data := getattr(self.trainer, "datamodule", None), ScanDataModule):
            self.check(data)

    def predict_step(self, batch: Job, batch_idx: int = 0) -> SliceResult | None:
        """Run a slice's chains and sum them up. Of ranks that share it, the first returns it."""
        job, began = batch, time.perf_counter()
        scan, own = self._attempt(job)
        while True:
            # Even a rank that has failed joins in, or the others would wait for ever.
            everyone = gather(own) if job.together else [own]
            shares = [share for share in everyone if share.task == own.task]
            if not any(share.wants_retry for share in everyone):
                break
            # All of a slice's chains run again, so that it does not matter which rank had which.
            if any(share.wants_retry for share in shares) and not (own.failed or own.retry):
                scan, own = self._attempt(job, retry=True)
        if scan is None or job.member or any(share.failed for share in shares):
            return None
        done = {number: chain for share in shares for number, chain in share.chains.items()}
        images, residuals = zip(*(done[number] for number in range(self.chains)), strict=True)
        facts = {
            **_names(job.task),
            "residual": sum(residuals) / self.chains,
            "network_evaluations": own.network_evaluations,
            "block_evaluations": own.block_evaluations,
            "seconds": time.perf_counter() - began,
            "peak_memory_mb": peak_memory_mb(self.device),
        }
        return summarise(
            scan,
            torch.stack(images),
            facts,
            self.calibration,
            self.save_samples,
            pairs=self.pairs,
            version=self.version,
            assumed=[RETRIED] * own.retry,
        )

    def pose(
        self, scan: Scan, likelihood: LikelihoodSettings | None = None, method: Method | None = None
    ) -> Posed:
        """Scale a scan to the prior's range, on this module's device."""
        device, runtime = self.device, self.runtime
        if device not in self._denoisers:
            self._denoisers = {
                device: NetworkDenoiser(self.network, device, runtime.bfloat16, runtime.compile)
            }
        denoiser = self._denoisers[device]
        settings, fit_batch = likelihood or self.likelihood, (method or self.method).fits_batch
        storage, spec = self._storage(), denoiser.spec
        return pose(scan, denoiser, spec, settings, device, storage, fit_batch, self.version)

    def _attempt(self, job: Job, retry: bool = False) -> tuple[Scan | None, _Share]:
        """Read a slice and run this rank's chains of it. Observers hear of any fault."""
        scan, share = None, _Share(job.task.number)
        try:
            saved = {n: s for o in self._observers() for n, s in o.on_slice_start(job).items()}
            share.retry = retry or any(map(is_retry, saved.values()))
            scan = job.task.scan(self._storage().host, self.version)
            self._sample(job, scan, saved, share)
        except Exception as error:
            if not any([observer.on_slice_error(job, error) for observer in self._observers()]):  # noqa: C419
                raise
            share.failed = True
        return scan, share

    def _sample(self, job: Job, scan: Scan, saved: Mapping[int, Snapshot], share: _Share) -> None:
        numbers = range(job.member, self.chains, job.team)
        if "empty" in scan.flags:
            share.chains = {number: (scan.output(scan.guess), 0.0) for number in numbers}
            return
        # Under --trainer.precision only the network may lose precision, and it sees to that itself.
        with torch.autocast(self.device.type, enabled=False):
            posed = self.pose(scan)
            method = self.method.gentler(posed.problem) if share.retry else self.method
            assert method is not None
            at_once = self.runtime.chains_at_once
            try:
                for group in run_groups(
                    method, posed, numbers, at_once, saved, pairs=self.pairs, retry=share.retry
                ):
                    for observer in self._observers():
                        observer.on_level(job, posed, group)
                    if group.chains.level == method.length:
                        share.add(posed, group)
            except DivergenceError:
                if share.retry or method.gentler(posed.problem) is None:
                    raise
                share.wants_retry = True

    def _storage(self) -> Storage:
        place = self.runtime.measurements
        if place == "device":
            return Storage(self.device)
        return Storage(torch.device("cpu"), (self.scratch or Path()) if place == "disk" else None)

    def _observers(self) -> list[ChainObserver]:
        callbacks = getattr(self._trainer, "callbacks", [])
        return [callback for callback in callbacks if isinstance(callback, ChainObserver)]


def _names(task: Task) -> dict[str, Any]:
    return {"name": task.entry.name, "file": task.entry.volume.path.name, "slice": task.index}
