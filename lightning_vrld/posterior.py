"""Sample the posterior of each slice, as a Lightning prediction."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule

from lightning_vrld.background import Ahead
from lightning_vrld.data.tasks import Task
from lightning_vrld.datamodules.prediction import ScanDataModule
from lightning_vrld.errors import DivergenceError, require, require_positive
from lightning_vrld.evaluation.conformal import Calibration
from lightning_vrld.evaluation.summary import SliceResult, summarise
from lightning_vrld.hardware import peak_memory_mb, require_precision
from lightning_vrld.inverse import Modality, Problem, Scan, Storage
from lightning_vrld.methods.groups import Snapshot, can_continue, is_retry
from lightning_vrld.methods.method import Method
from lightning_vrld.methods.options import LikelihoodSettings, Runtime
from lightning_vrld.methods.plan import Plan
from lightning_vrld.methods.posing import pose
from lightning_vrld.methods.shares import Setting, Share
from lightning_vrld.methods.table import build_method
from lightning_vrld.migrations import SAMPLER
from lightning_vrld.nesting import flatten
from lightning_vrld.observer import ChainObserver
from lightning_vrld.priors.kinds import load_prior
from lightning_vrld.priors.scaling import sampled_noise_range
from lightning_vrld.ranks import gather
from lightning_vrld.sampling.contracts import Denoiser

CHAINS = 2
"""The default number of chains."""
EXPLORERS = 4
"""The default number of chains where a wedge is missing, or the object is truncated."""
RETRIED = "the chains diverged, and were run again with a smaller step"
RESTARTED = "the chains were begun on another kind of device, and were started again"


class PosteriorSamplingModule(LightningModule):
    """Reconstructs each slice of a `ScanDataModule`.

    Args:
        prior: A bundled name (`mri`, `brain`, `xray`, `ct`), what `fit` wrote, the paper's
            `fastmri_brain.pth`, an MRI prior of InverseBench, or a diffusers pipeline's folder.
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
        holdout: bool | None = None,
        explore: int | None = None,
    ) -> None:
        super().__init__()
        require_positive("model.", chains=chains)
        self.calibration = Calibration.load(Path(calibration).expanduser()) if calibration else None
        stored = self.calibration.settings if self.calibration else {}
        require(
            stored.get("sampler", SAMPLER) == SAMPLER,
            f"model.calibration: {calibration} was fitted for an earlier sampler, and does not "
            "hold for today's. Fit it again with `calibrate`, on the same scans.",
        )
        self.pairs: bool = stored.get("model.pairs", True) if pairs is None else pairs
        self.holdout: bool | None = stored.get("model.holdout") if holdout is None else holdout
        usual = stored.get("model.explore", chains or EXPLORERS)
        self.explore: int = usual if explore is None else explore
        require(self.explore >= 0, f"model.explore must be 0 or more, not {self.explore}.")
        self.chains_asked: int = chains or stored.get("model.chains", CHAINS)
        options = (self.calibration.options(method) if self.calibration else {}) | (options or {})
        self.method_name = method
        self.network = load_prior(prior)  # Any prior. The name is the key in `fit` checkpoints.
        known = sampled_noise_range(self.network)
        self.method = build_method(method, options, self.network.temperature, known)
        require(
            not self.method.needs_spaced
            or likelihood.order == "spaced"
            or likelihood.estimator == "full",
            f"The {method} method sets its step from evenly spaced subsets. "
            "Set model.likelihood.order to spaced.",
        )
        self.chains = self.chains_asked if self.method.samples else 1
        full_batch = replace(likelihood, estimator="full")
        self.likelihood = full_batch if self.method.full_batch else likelihood
        self.runtime = runtime
        self.save_samples = save_samples
        self.scratch: Path | None = None
        """Where measurements go with `runtime.measurements: disk`. Unset: the working folder."""
        self._denoisers: dict[torch.device, Denoiser] = {}
        self._ahead: Ahead[Task, Setting] = Ahead()

    def holds_out(self, modality: Modality) -> bool:
        """Say whether scans of this kind check their own error bars."""
        return modality.is_measured if self.holdout is None else self.holdout

    def fingerprint(self, data: ScanDataModule) -> dict[str, Any]:
        """Return the settings that decide how good a reconstruction is, by their option names."""
        model = {
            "prior": self.network.digest(),
            "chains": self.chains,
            "pairs": self.pairs,
            "holdout": self.holds_out(data.modality),
            "explore": self.explore,
            "method": self.method_name,
            "options": vars(self.method),
            "likelihood": asdict(self.likelihood),
        }
        return flatten({"sampler": SAMPLER, "model": model, "data": data.fingerprint()})

    def check(self, data: ScanDataModule) -> None:
        """Refuse a prior or a calibration that does not suit the data."""
        require(
            self.network.channels == 1 or data.modality.complex_images,
            f"model.prior is complex, but {data.scan} images are real. Use a one-channel prior.",
        )
        if self.calibration:
            self.calibration.check(self.fingerprint(data))

    def setup(self, stage: str) -> None:
        """Check the trainer's precision, and the data that it was given."""
        require_precision(self.trainer.precision, training=False)
        if isinstance(data := getattr(self.trainer, "datamodule", None), ScanDataModule):
            self.check(data)

    def predict_step(self, batch: Task, batch_idx: int = 0) -> SliceResult | None:
        """Run a slice's chains and sum them up. Of ranks that share it, the first returns it."""
        with self._plainly():
            return self._reconstruct(batch)

    def _reconstruct(self, task: Task) -> SliceResult | None:
        began = time.perf_counter()
        setting, own = self._attempt(task)
        while True:
            # Even a rank that has failed joins in, or the others would wait for ever.
            everyone = gather(own) if task.together else [own]
            shares = [share for share in everyone if share.task == own.task]
            if not any(share.wants_retry for share in everyone):
                break
            # All of a slice's chains run again, so that it does not matter which rank had which.
            if any(share.wants_retry for share in shares) and not (own.failed or own.retry):
                setting, own = self._attempt(task, again=setting)
        if setting is None or task.member or any(share.failed for share in shares):
            return None
        scan, plan = setting.scan, setting.plan
        finding = setting.finding({n: x for share in shares for n, x in share.twins.items()})
        if plan.checks and not finding:
            scan = replace(scan, flags=(*scan.flags, "unchecked"))
        done = {number: chain for share in shares for number, chain in share.chains.items()}
        images, residuals = zip(*(done[number] for number in range(plan.chains)), strict=True)
        remarks = self.network.remarks(images[0].shape) if own.network_evaluations else ()
        restarted = any(share.restarted for share in shares)
        facts = {
            "name": task.reader.name,
            "file": task.reader.path.name,
            "slice": task.index,
            "label": task.reader.label(task.index),
            "sampler": SAMPLER,
            "residual": sum(residuals) / plan.chains,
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
            pairs=plan.pairs,
            assumed=[*remarks, *plan.assumed, *[RETRIED] * own.retry, *[RESTARTED] * restarted],
            finding=finding,
        )

    def pose(
        self, scan: Scan, likelihood: LikelihoodSettings | None = None, method: Method | None = None
    ) -> Problem:
        """Scale a scan to the prior's range, on this module's device."""
        device, runtime = self.device, self.runtime
        if device not in self._denoisers:
            self._denoisers = {
                device: self.network.prepared(device, runtime.bfloat16, runtime.compile)
            }
        settings, method = likelihood or self.likelihood, method or self.method
        denoiser = self._denoisers[device]
        return pose(scan, self.network, denoiser, settings, device, self._storage(), method)

    def teardown(self, stage: str) -> None:
        """Let go of a slice that was read ahead in vain."""
        self._ahead.drop()

    def _attempt(self, task: Task, again: Setting | None = None) -> tuple[Setting | None, Share]:
        """Run this rank's chains of a slice, or run them `again`. Observers hear of any fault."""
        setting, share = None, Share(task.number)
        try:
            found = {n: s for o in self._observers() for n, s in o.on_slice_start(task).items()}
            saved = {n: own for n, own in found.items() if can_continue(own, self.device)}
            share.restarted = len(saved) < len(found)
            share.retry = bool(again) or any(map(is_retry, saved.values()))
            following = task.following if self.runtime.read_ahead else None
            setting = again or self._ahead.take(self._read, task, following)
            self._sample(task, setting, saved, share)
        except Exception as error:
            if not any([observer.on_slice_error(task, error) for observer in self._observers()]):  # noqa: C419
                raise
            share.failed = True
        return setting, share

    def _read(self, task: Task) -> Setting:
        """Do all that comes before a slice's first step."""
        with self._plainly():
            scan = task.scan(self._storage().host)
            checks = self.holds_out(task.modality) and self.chains > 1
            plan = Plan(self.method, self.chains, self.pairs, checks).suited(scan, self.explore)
            if "empty" in scan.flags:
                return Setting(scan, plan)
            problem = self.pose(scan)
            return Setting(scan, plan, problem, scan.holdout(problem) if plan.checks else None)

    def _sample(
        self, task: Task, setting: Setting, saved: Mapping[int, Snapshot], share: Share
    ) -> None:
        scan, plan, problem = setting.scan, setting.plan, setting.problem
        numbers = range(task.member, plan.chains, task.team)
        if problem is None:
            share.chains = {number: (scan.output(scan.guess), 0.0) for number in numbers}
            return
        own = [*numbers, *(n for n in plan.twins if n % task.team == task.member)]
        at_once = self.runtime.chains_at_once
        try:
            for group in plan.run(problem, setting.holdout, own, at_once, saved, share.retry):
                for observer in self._observers():
                    observer.on_level(task, scan, problem, group)
                if group.is_done:
                    share.add(setting, group)
        except DivergenceError:
            # If only the check has diverged, the image stands.
            if len(share.chains) < len(numbers):
                if share.retry or plan.method.gentler(problem) is None:
                    raise
                share.wants_retry = True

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

    def _observers(self) -> list[ChainObserver]:
        callbacks = getattr(self._trainer, "callbacks", [])
        return [callback for callback in callbacks if isinstance(callback, ChainObserver)]
