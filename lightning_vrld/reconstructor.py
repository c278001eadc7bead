"""The way of a slice from its data to its result: calibrate, sample, summarise."""

import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, cast

import torch

from lightning_vrld.config import LikelihoodSettings, ModelOptions, takes
from lightning_vrld.config.keywords import flatten
from lightning_vrld.config.sampling import CHAINS, COASTING, EXPLORERS, FIRST_LEVELS, PRIORS
from lightning_vrld.core import Problem, Scan, Storage
from lightning_vrld.errors import DivergenceError, require
from lightning_vrld.measurements import Measurement, Task
from lightning_vrld.methods.chains import Calibrated, Plan, Share, Snapshot, can_continue, is_retry
from lightning_vrld.methods.method import Method
from lightning_vrld.methods.normalising import normalise
from lightning_vrld.methods.table import build_method
from lightning_vrld.migrations import SAMPLER
from lightning_vrld.observer import Observer
from lightning_vrld.priors.kinds import load_prior
from lightning_vrld.priors.protocol import NoPrior, Prior, sampled_noise_range
from lightning_vrld.sampling.contracts import Denoiser
from lightning_vrld.system.hardware import peak_memory_mb
from lightning_vrld.system.ranks import gather
from lightning_vrld.uncertainty.conformal import Calibration
from lightning_vrld.uncertainty.summary import SliceResult, summarise

RETRIED = "the chains diverged, and were run again with a smaller step"
RESTARTED = "the chains were begun on another kind of device, and were started again"


class Reconstructor:
    """Reconstructs slices, for `reconstruct` and for `PosteriorSamplingModule` alike."""

    device = torch.device("cpu")
    """Where chains run."""

    @takes(ModelOptions)
    def __init__(self, options: ModelOptions) -> None:
        super().__init__()
        path = options.calibration
        self.calibration = Calibration.load(Path(path).expanduser()) if path else None
        stored = self.calibration.settings if self.calibration else {}
        require(
            stored.get("sampler", SAMPLER) == SAMPLER,
            f"model.calibration: {path} was fitted for an earlier sampler, and does not "
            "hold for today's. Fit it again with `calibrate`, on the same scans.",
        )

        def settled(name: str, usual: Any) -> Any:
            given = getattr(options, name)
            return stored.get(f"model.{name}", usual) if given is None else given

        self.chains_asked: int = settled("chains", CHAINS)
        self.pairs: bool = settled("pairs", True)
        self.holdout: bool | None = settled("holdout", None)
        self.explore: int = settled("explore", options.chains or EXPLORERS)
        self.options, self.method_name = options, options.method
        self._denoisers: dict[torch.device, Denoiser] = {}
        self._kind = self.prior_name = ""
        self.suit("mri")
        likelihood = options.likelihood
        require(
            not self.method.needs_spaced
            or likelihood.order == "spaced"
            or likelihood.estimator == "full",
            f"The {options.method} method sets its step from evenly spaced subsets. "
            "Set model.likelihood.order to spaced.",
        )
        self.chains = self.chains_asked if self.method.samples else 1
        full_batch = replace(likelihood, estimator="full")
        self.likelihood = full_batch if self.method.full_batch else likelihood
        self.runtime, self.save_samples = options.runtime, options.save_samples
        self.scratch: Path | None = None
        """Where measurements go with `runtime.measurements: disk`. Unset: the working folder."""
        self._ahead: dict[Task, Future[Calibrated]] = {}
        """The next slice, which is calibrated while this one is sampled."""

    def suit(self, kind: str) -> None:
        """Give the prior and the schedule, where they are unset, the defaults of a kind of scan."""
        if kind == self._kind:
            return
        prior, name = self.options.prior, self.method_name
        prior = PRIORS.get(kind, PRIORS["mri"]) if prior is None else prior
        if not self._kind or prior != self.prior_name:
            self.network = _prior(prior, name)  # The attribute is the key in checkpoints.
            self._denoisers = {}
        self.method, self._kind, self.prior_name = self._method_for(kind), kind, prior

    def _method_for(self, kind: str) -> Method:
        name, likelihood = self.method_name, self.options.likelihood
        calibrated = self.calibration.options(name) if self.calibration else {}
        given = calibrated | (self.options.options or {})
        known = sampled_noise_range(self.network)
        if name == "fast" and kind in FIRST_LEVELS:
            given.setdefault("sigma_max", min(FIRST_LEVELS[kind], known[1]))
        method = build_method(name, given, self.network.temperature, known)
        if name != "fast" or likelihood.takes_subsets:
            return method
        factors = {key: f for key, f in COASTING.get(kind, {}).items() if key not in given}
        if not self.network.temperature:  # An exact prior needs none.
            factors.pop("temperature", None)
        paced = {key: round(factor * getattr(method, key), 3) for key, factor in factors.items()}
        return build_method(name, given | paced, self.network.temperature, known)

    def reconstruct(self, task: Task, observers: Sequence[Observer] = ()) -> SliceResult | None:
        """Return a slice's result. Of ranks that share it, only the first does."""
        self.suit(task.measurement.name)
        began, share, calibrated = time.perf_counter(), Share(task.number), None
        with self._plainly():
            with _observed(task, share, observers):
                snapshots = self._resume(task, share, observers)
                calibrated = self._calibrated(task)
                self._sample(task, calibrated, snapshots, share, observers)
            shares = self._pool(task, calibrated, share, observers)
            if calibrated is None or task.member or any(share.failed for share in shares):
                return None
            return self._summarise(task, calibrated, shares, began)

    def run(self, tasks: Sequence[Task], observers: Sequence[Observer]) -> Iterator[SliceResult]:
        """Yield the results of some slices in this one process, as a trainer would predict them."""
        try:
            for observer in observers if tasks else ():
                observer.on_tasks(len(tasks))
            for task in tasks:
                if result := self.reconstruct(task, observers):
                    for observer in observers:
                        observer.on_slice_end(task, result)
                    yield result
        except BaseException:
            for observer in observers:
                observer.on_run_error()
            raise
        finally:
            self._take_ahead()
        for observer in observers:
            observer.on_run_end()

    def holds_out(self, scan: Measurement) -> bool:
        """Say whether scans of this kind check their own error bars."""
        return scan.is_measured if self.holdout is None else self.holdout

    def fingerprint(self, scan: Measurement) -> dict[str, Any]:
        """Return the settings that decide how good a reconstruction is, by their option names."""
        model = {
            "prior": self.network.digest(),
            "chains": self.chains,
            "pairs": self.pairs,
            "holdout": self.holds_out(scan),
            "explore": self.explore,
            "method": self.method_name,
            "options": vars(self.method),
            "likelihood": asdict(self.likelihood),
        }
        return flatten({"sampler": SAMPLER, "model": model, "data": scan.settings()})

    def check(self, scan: Measurement) -> None:
        """Refuse a prior or a calibration that does not suit the data."""
        self.suit(scan.name)
        require(
            self.network.channels == 1 or scan.complex_images,
            f"model.prior is complex, but {scan.name} images are real. Use a one-channel prior.",
        )
        if self.calibration:
            self.calibration.check(self.fingerprint(scan))

    def normalise(
        self, scan: Scan, likelihood: LikelihoodSettings | None = None, method: Method | None = None
    ) -> Problem:
        """Scale a scan to the prior's range, on the device."""
        device, runtime = self.device, self.runtime
        if device not in self._denoisers:
            self._denoisers = {
                device: self.network.prepared(device, runtime.bfloat16, runtime.compile)
            }
        settings, method = likelihood or self.likelihood, method or self.method
        denoiser = self._denoisers[device]
        return normalise(scan, self.network, denoiser, settings, device, self._storage(), method)

    def _calibrated(self, task: Task) -> Calibrated:
        """Return a slice, calibrated by now or else here, and start on the one that follows."""
        ahead = self._take_ahead()
        try:
            return ahead[task].result() if task in ahead else self._calibrate(task)
        finally:
            if self.runtime.read_ahead and (following := task.following):
                self._ahead = {following: ThreadPoolExecutor(1).submit(self._calibrate, following)}

    def _take_ahead(self) -> dict[Task, Future[Calibrated]]:
        """Wait for the work ahead, as readers run in one thread at a time, and let go of it."""
        ahead, self._ahead = self._ahead, {}
        wait(ahead.values())
        return ahead

    def _calibrate(self, task: Task) -> Calibrated:
        """Read a slice, estimate all that its operator needs, and plan its chains."""
        with self._plainly():
            scan = task.scan(self._storage().host)
            checks = self.holds_out(task.measurement) and self.chains > 1
            plan = Plan(self.method, self.chains, self.pairs, checks).suited(scan, self.explore)
            if "empty" in scan.flags:
                return Calibrated(scan, plan)
            problem = self.normalise(scan)
            return Calibrated(scan, plan, problem, scan.holdout(problem) if plan.checks else None)

    def _resume(
        self, task: Task, share: Share, observers: Sequence[Observer]
    ) -> dict[int, Snapshot]:
        """Announce a slice, and return the chains of an earlier run that can go on here."""
        found = {n: saved for o in observers for n, saved in o.on_slice_start(task).items()}
        usable = {n: saved for n, saved in found.items() if can_continue(saved, self.device)}
        share.restarted = len(usable) < len(found)
        share.retry |= any(map(is_retry, usable.values()))
        return usable

    def _sample(
        self,
        task: Task,
        calibrated: Calibrated,
        snapshots: Mapping[int, Snapshot],
        share: Share,
        observers: Sequence[Observer],
    ) -> None:
        """Run this rank's chains of a slice, and add them to its share."""
        scan, plan, problem = calibrated.scan, calibrated.plan, calibrated.problem
        numbers = range(task.member, plan.chains, task.team)
        if problem is None:
            share.add_blanks(scan, numbers)
            return
        chosen = [*numbers, *(n for n in plan.twins if n % task.team == task.member)]
        at_once, holdout = self.runtime.chains_at_once, calibrated.holdout
        try:
            for group in plan.run(problem, holdout, chosen, at_once, snapshots, share.retry):
                for observer in observers:
                    observer.on_level(task, scan, problem, group)
                if group.is_done:
                    share.add(calibrated, group)
        except DivergenceError:
            # If only the check has diverged, the image stands.
            if len(share.samples) < len(numbers):
                if share.retry or plan.method.gentler(problem) is None:
                    raise
                share.wants_retry = True

    def _pool(
        self, task: Task, calibrated: Calibrated | None, share: Share, observers: Sequence[Observer]
    ) -> list[Share]:
        """Return the shares of all ranks that have this slice, after any second attempt."""
        while True:
            # Even a rank that has failed joins in, or the others would wait for ever.
            everyone = gather(share) if task.together else [share]
            team = [other for other in everyone if other.task == task.number]
            if not any(other.wants_retry for other in everyone):
                return team
            # All of a slice's chains run again, so that it does not matter which rank had which.
            if any(other.wants_retry for other in team) and not (share.failed or share.retry):
                assert calibrated is not None
                share = Share(task.number, retry=True)
                with _observed(task, share, observers):
                    snapshots = self._resume(task, share, observers)
                    self._sample(task, calibrated, snapshots, share, observers)

    def _summarise(
        self, task: Task, calibrated: Calibrated, shares: Sequence[Share], began: float
    ) -> SliceResult:
        """Turn all ranks' samples into maps and a row of numbers."""
        scan, plan, first = calibrated.scan, calibrated.plan, shares[0]
        finding = calibrated.finding({n: x for share in shares for n, x in share.twins.items()})
        if plan.checks and not finding:
            scan = replace(scan, flags=(*scan.flags, "unchecked"))
        by_number = {n: sample for share in shares for n, sample in share.samples.items()}
        samples = [by_number[number] for number in range(plan.chains)]
        assumed = list(plan.assumed)
        if first.network_evaluations:
            assumed[:0] = self.network.remarks(samples[0].image.shape)
        if first.retry:
            assumed.append(RETRIED)
        if any(share.restarted for share in shares):
            assumed.append(RESTARTED)
        facts = {
            "name": task.reader.name,
            "file": task.reader.path.name,
            "slice": task.index,
            "label": task.reader.label(task.index),
            "sampler": SAMPLER,
            "network_evaluations": first.network_evaluations,
            "block_evaluations": first.block_evaluations,
            "seconds": time.perf_counter() - began,
            "peak_memory_mb": peak_memory_mb(self.device),
        }
        return summarise(
            scan,
            samples,
            facts,
            self.calibration,
            self.save_samples,
            pairs=plan.pairs,
            assumed=assumed,
            finding=finding,
            is_baseline=plan.method.is_baseline,
        )

    @contextmanager
    def _plainly(self) -> Iterator[None]:
        """Work in one way, in any thread and under any trainer.

        Inference mode would block the gradient of `dps`. Under `trainer.precision` only the network
        may lose precision, and it sees to that itself.
        """
        with (
            torch.cuda.device(self.device) if self.device.type == "cuda" else nullcontext(),
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast(self.device.type, enabled=False),
        ):
            yield

    def _storage(self) -> Storage:
        place = self.runtime.measurements
        if place == "device":
            return Storage(self.device)
        return Storage(torch.device("cpu"), (self.scratch or Path()) if place == "disk" else None)


def _prior(prior: Any, method: str) -> Prior:
    if isinstance(prior, str | Path):
        return NoPrior() if method == "direct" else load_prior(prior)
    lacking = [name for name in (*Prior.__annotations__, "prepared") if not hasattr(prior, name)]
    require(
        not lacking,
        f"model.prior has no {', '.join(lacking)}. Give a name, a file or what load_prior "
        "returns. For a bare denoiser, use sample_posterior.",
    )
    return cast(Prior, prior)


@contextmanager
def _observed(task: Task, share: Share, observers: Sequence[Observer]) -> Iterator[None]:
    """Tell every observer of a fault. If one takes it on, the share has failed and no more."""
    try:
        yield
    except Exception as error:
        is_handled = [observer.on_slice_error(task, error) for observer in observers]
        if not any(is_handled):
            raise
        share.failed = True
