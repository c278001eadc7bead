"""The chains that a slice runs: those of its image, and a pair that checks its error bar."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from lightning_vrld.inverse import Problem, Scan
from lightning_vrld.inverse.holdout import Holdout
from lightning_vrld.methods.groups import Group, Snapshot, run_groups
from lightning_vrld.methods.method import Method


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
