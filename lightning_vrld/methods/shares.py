"""What the ranks that share a slice each know of it, and what each has sampled."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_vrld.core import Problem, Scan
from lightning_vrld.core.problem import Holdout
from lightning_vrld.methods.chains import Group, Plan
from lightning_vrld.uncertainty.self_check import Finding
from lightning_vrld.uncertainty.summary import Sample


@dataclass(frozen=True)
class Calibrated:
    """What every rank that shares a slice works out for itself. An empty one has no problem."""

    scan: Scan
    plan: Plan
    problem: Problem | None = None
    holdout: Holdout | None = None

    def finding(self, twins: Mapping[int, Tensor]) -> Finding | None:
        """Judge the pair that checks, if both of its chains came through."""
        if not (self.problem and self.holdout and len(twins) == 2):
            return None
        x = torch.stack([twins[number] for number in self.plan.twins]).to(self.problem.guess)
        return Finding.of(self.holdout, self.problem, x)


@dataclass
class Share:
    """What one rank has sampled of one slice: each chain's sample, and the cost."""

    task: int
    samples: dict[int, Sample] = field(default_factory=dict)
    twins: dict[int, Tensor] = field(default_factory=dict)
    """The last positions of the chains that ran without some of the data."""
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
        sample = Sample(blank, 0.0, blank + 0j if scan.has_phase else None)
        self.samples = dict.fromkeys(numbers, sample)

    def add(self, calibrated: Calibrated, group: Group) -> None:
        """Keep a finished group."""
        scan, problem, x = calibrated.scan, calibrated.problem, group.chains.position
        assert problem is not None
        if group.numbers[0] in calibrated.plan.twins:
            self.twins.update(zip(group.numbers, x.cpu(), strict=True))
            return
        images, residuals = scan.images(problem, x).cpu(), scan.residuals(problem, x).tolist()
        phased = list(scan.complex_images(problem, x).cpu()) if scan.has_phase else [None] * len(x)
        self.samples.update(zip(group.numbers, map(Sample, images, residuals, phased), strict=True))
        self.network_evaluations = group.chains.network_evaluations
        self.block_evaluations = group.chains.block_evaluations
