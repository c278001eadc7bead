"""Run a slice's chains a few at a time, from their start or from snapshots."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_vrld.physics.problem import Method
from lightning_vrld.reconstruction.posing import Posed
from lightning_vrld.sampling.estimators import Estimate
from lightning_vrld.sampling.langevin import Chains
from lightning_vrld.seeding import generator

Snapshot = dict[str, Tensor]
"""One chain's whole state, as named tensors on the host."""


@dataclass(frozen=True)
class Group:
    """Chains that run side by side: their numbers, their state and their generators."""

    numbers: Sequence[int]
    chains: Chains
    generators: Sequence[torch.Generator]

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
        }
        return {
            number: {
                **{
                    k: v[row].cpu().clone().contiguous() for k, v in fields.items() if v is not None
                },
                "counts": torch.tensor(counts),
                "generator": self.generators[row].get_state(),
            }
            for row, number in enumerate(self.numbers)
        }


def run_groups(
    method: Method,
    posed: Posed,
    numbers: Sequence[int],
    at_once: int,
    saved: Mapping[int, Snapshot] | None = None,
) -> Iterator[Group]:
    """Yield each group after each level. A group is done at `chains.level == method.length`."""
    saved, device = saved or {}, posed.problem.guess.device

    def level(number: int) -> int:
        return int(saved[number]["counts"][0]) if number in saved else 0

    for start, alike in itertools.groupby(numbers, level):
        waiting = list(alike)
        for first in range(0, len(waiting), at_once):
            members = waiting[first : first + at_once]
            generators = [generator(posed.scan.seed, number, device=device) for number in members]
            if start:
                chains = _restore([saved[number] for number in members], generators, device)
            else:
                chains = Chains(method.start(posed.problem, generators))
            group = Group(members, chains, generators)
            if start == method.length:
                yield group
            for state in method.run(posed.problem, chains, generators):
                yield replace(group, chains=state)


def _restore(
    snapshots: Sequence[Snapshot], generators: Sequence[torch.Generator], device: torch.device
) -> Chains:
    def stacked(name: str) -> Tensor:
        return torch.stack([snapshot[name] for snapshot in snapshots]).to(device)

    for random, snapshot in zip(generators, snapshots, strict=True):
        random.set_state(snapshot["generator"])
    level, step, calls, evaluations = snapshots[0]["counts"].tolist()
    estimate = Estimate(stacked("gradient"), stacked("previous"), evaluations)
    velocity = stacked("velocity") if "velocity" in snapshots[0] else None
    return Chains(stacked("position"), velocity, estimate, level, step, calls)
