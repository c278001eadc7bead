"""The chains that a slice runs, a few at a time, and what each rank has sampled of them."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from lightning_vrld.core import Problem, Scan
from lightning_vrld.core.problem import Holdout
from lightning_vrld.methods.method import Method
from lightning_vrld.sampling.contracts import Parameters
from lightning_vrld.sampling.draws import chain_generators
from lightning_vrld.sampling.estimators import Estimate
from lightning_vrld.sampling.langevin import Chains, diverged, rms
from lightning_vrld.system.seeding import generator
from lightning_vrld.uncertainty.self_check import Finding
from lightning_vrld.uncertainty.summary import Sample

Snapshot = dict[str, Tensor]
"""One chain's whole state, as named tensors on the host."""
SCANNER = "scanner."
"""How the names of the scanner's parameters begin there."""


@dataclass(frozen=True)
class Group:
    """Chains that run side by side.

    Args:
        numbers: The chains' numbers.
        chains: Their state.
        generators: Their sources of noise.
        retry: Whether they run with a smaller step, because a first attempt diverged.
        is_done: Whether they have taken their last level.
        progress: The share of this rank's work on the slice that is done.
    """

    numbers: Sequence[int]
    chains: Chains
    generators: Sequence[torch.Generator]
    retry: bool = False
    is_done: bool = False
    progress: float = 0.0

    def snapshots(self) -> dict[int, Snapshot]:
        """Part the state by chain, so that a later run may group the chains another way."""
        chains, estimate = self.chains, self.chains.estimate
        assert estimate is not None
        counts = [chains.level, chains.step, chains.network_evaluations, estimate.evaluations]
        fields = {
            "position": chains.position,
            "velocity": chains.velocity,
            "gradient": estimate.gradient,
            "previous": estimate.position,
            "denoised": chains.denoised,
            **{SCANNER + name: value for name, value in chains.parameters.items()},
        }
        return {
            number: {
                **{
                    k: v[row].cpu().clone().contiguous() for k, v in fields.items() if v is not None
                },
                "counts": torch.tensor(counts),
                "retry": torch.tensor(self.retry),
                "generator": self.generators[row].get_state(),
            }
            for row, number in enumerate(self.numbers)
        }


def is_retry(snapshot: Snapshot) -> bool:
    """Say whether a snapshot is of a second attempt."""
    return bool(snapshot["retry"])


def can_continue(snapshot: Snapshot, device: torch.device) -> bool:
    """Say whether a snapshot's noise can go on here. Each kind of device has its own generator."""
    return snapshot["generator"].shape == generator(0, device=device).get_state().shape


def run_groups(
    method: Method,
    problem: Problem,
    numbers: Sequence[int],
    at_once: int,
    saved: Mapping[int, Snapshot] | None = None,
    *,
    pairs: bool = False,
    retry: bool = False,
) -> Iterator[Group]:
    """Yield each group after each level."""
    # Another release may have modelled a truncated object on another grid.
    saved = {
        number: snapshot
        for number, snapshot in (saved or {}).items()
        if is_retry(snapshot) == retry and snapshot["position"].shape == problem.guess.shape
    }
    device = problem.guess.device

    def level(number: int) -> int:
        return int(saved[number]["counts"][0]) if number in saved else 0

    for start, alike in itertools.groupby(numbers, level):
        waiting = list(alike)
        for first in range(0, len(waiting), at_once):
            members = waiting[first : first + at_once]
            generators = chain_generators(problem.draws.seed, members, pairs, device)
            if start:
                chains = _restore([saved[number] for number in members], generators, device)
            else:
                chains = Chains(method.start(problem, generators))
            group = Group(members, chains, generators, retry)
            if start == method.length:
                yield replace(group, is_done=True)
            for state in method.run(problem, chains, generators):
                if state.level == method.length:
                    _check_in_range(state, problem.guess)
                yield replace(group, chains=state, is_done=state.level == method.length)


def _check_in_range(chains: Chains, guess: Tensor) -> None:
    """Raise if finished chains lie far outside both the prior's range and the guess's."""
    if not rms(chains.position).max() < 4 * rms(guess[None]).clamp(min=1):
        raise diverged(chains.step)


def _restore(
    snapshots: Sequence[Snapshot], generators: Sequence[torch.Generator], device: torch.device
) -> Chains:
    def stacked(name: str) -> Tensor:
        return torch.stack([snapshot[name] for snapshot in snapshots]).to(device)

    for random, snapshot in zip(generators, snapshots, strict=True):
        random.set_state(snapshot["generator"])
    level, step, calls, evaluations = snapshots[0]["counts"].tolist()
    estimate = Estimate(stacked("gradient"), stacked("previous"), evaluations)
    velocity, denoised = (
        stacked(name) if name in snapshots[0] else None for name in ("velocity", "denoised")
    )
    fitted = {k.removeprefix(SCANNER): stacked(k) for k in snapshots[0] if k.startswith(SCANNER)}
    return Chains(stacked("position"), velocity, estimate, level, step, calls, denoised, fitted)


@dataclass(frozen=True)
class Plan:
    """What is run for one slice.

    Args:
        method: That of the image.
        chains: How many make the image.
        pairs: Whether they are antithetic.
        checks: Whether a further pair runs without some of the data.
        assumed: How this differs from what was asked for, in words.
    """

    method: Method
    chains: int
    pairs: bool
    checks: bool
    assumed: tuple[str, ...] = ()

    def suited(self, scan: Scan, explorers: int) -> "Plan":
        """Explore with so many chains, if any, where the data leave much of the image open."""
        if "empty" in scan.flags:
            return replace(self, checks=False)
        if not (explorers and scan.is_incomplete and self.method.samples):
            return self
        method, chains = self.method.from_higher(), max(self.chains, explorers)
        said = f"{chains} independent chain{'s' * (chains > 1)} explored what was not measured"
        said += ", from a higher noise level" if method != self.method else ""
        return Plan(method, chains, False, self.checks, (said,))

    @property
    def twins(self) -> range:
        """The numbers of the pair that checks. They follow those of the image's chains."""
        first = self.chains + self.chains % 2
        return range(first, first + 2 * self.checks)

    def run(
        self,
        problem: Problem,
        holdout: Holdout | None,
        chosen: Sequence[int],
        at_once: int,
        saved: Mapping[int, Snapshot],
        retry: bool,
    ) -> Iterator[Group]:
        """Yield groups of the `chosen` chains after each level, and those of the image first."""
        method = self.method.gentler(problem) if retry else self.method
        assert method is not None
        legs = [(method, problem, [n for n in chosen if n < self.chains], self.pairs)]
        if holdout:
            twins = [n for n in chosen if n in self.twins]
            legs.append((method.brief(problem), holdout.applied(problem), twins, True))
        done, total = 0, sum(leg[0].length * len(leg[2]) for leg in legs)
        for method, problem, numbers, pairs in legs:
            for group in run_groups(
                method, problem, numbers, at_once, saved, pairs=pairs, retry=retry
            ):
                levels = len(group.numbers) * group.chains.level
                yield replace(group, progress=(done + levels) / total)
                done += levels * group.is_done


@dataclass(frozen=True)
class Calibrated:
    """What every rank that shares a slice works out for itself. An empty one has no problem."""

    scan: Scan
    plan: Plan
    problem: Problem | None = None
    holdout: Holdout | None = None

    def finding(self, twins: Mapping[int, tuple[Tensor, Parameters]]) -> Finding | None:
        """Judge the pair that checks, if both of its chains came through."""
        if not (self.problem and self.holdout and len(twins) == 2):
            return None
        (x, one), (y, other) = (twins[number] for number in self.plan.twins)
        device = self.problem.guess.device
        parameters = {name: torch.cat([one[name], other[name]]).to(device) for name in one}
        return Finding.of(self.holdout, self.problem.at(parameters), torch.stack([x, y]).to(device))


@dataclass
class Share:
    """What one rank has sampled of one slice: each chain's sample, and the cost."""

    task: int
    samples: dict[int, Sample] = field(default_factory=dict)
    twins: dict[int, tuple[Tensor, Parameters]] = field(default_factory=dict)
    """The last positions and parameters of the chains that ran without some of the data."""
    network_evaluations: int = 0
    block_evaluations: int = 0
    retry: bool = False
    """Whether this is the second attempt, with a smaller step."""
    restarted: bool = False
    """Whether chains that another kind of device had begun were started again."""
    wants_retry: bool = False
    failed: bool = False

    def add_blanks(self, scan: Scan, numbers: Iterable[int]) -> None:
        """Fill in the chains of an empty slice."""
        blank = scan.output(scan.guess)
        sample = Sample(blank, 0.0, blank + 0j if scan.has_phase else None, {})
        self.samples = dict.fromkeys(numbers, sample)

    def add(self, calibrated: Calibrated, group: Group) -> None:
        """Keep a finished group."""
        scan, problem, x = calibrated.scan, calibrated.problem, group.chains.position
        assert problem is not None
        fitted = group.chains.parameters
        each = [{name: value[[n]].cpu() for name, value in fitted.items()} for n in range(len(x))]
        if group.numbers[0] in calibrated.plan.twins:
            self.twins.update(zip(group.numbers, zip(x.cpu(), each, strict=True), strict=True))
            return
        problem = problem.at(fitted)
        images, residuals = scan.images(problem, x).cpu(), scan.residuals(problem, x).tolist()
        phased = list(scan.complex_images(problem, x).cpu()) if scan.has_phase else [None] * len(x)
        samples = map(Sample, images, residuals, phased, each)
        self.samples.update(zip(group.numbers, samples, strict=True))
        self.network_evaluations = group.chains.network_evaluations
        self.block_evaluations = group.chains.block_evaluations
