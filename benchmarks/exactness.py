"""The default sampler on the tests' problems, whose posteriors are known in closed form."""

from pathlib import Path

from lightning_vrld.report.tables import markdown
from tests import problems


def run(data: Path | None, output: Path) -> str:
    """Measure the mean and variance of 1000 chains, and the weights of a mixture."""
    rows = []
    for scan in ("mri", "ct"):
        problem, _, posterior = problems.gaussian_problem(scan)
        rows.append(
            [scan, *problems.gaps(problems.solve(problem, "fast", 1000).position, posterior), ""]
        )
    rows.append(["deepinv blur", *problems.gaps(*problems.deblurred(1000)), ""])
    for label, reading in (
        ("that the data hardly tell apart", 0.0),
        ("one slightly favoured by the data", -0.1),
        ("one favoured threefold", 0.2),
    ):
        rows.append([f"three modes, {label}", "", "", problems.mixture_weight_gap(reading)])
    headings = [
        "Posterior",
        "Variance / exact",
        "Mean's error, in std. dev.",
        "Largest weight error",
    ]
    return markdown(headings, rows)
