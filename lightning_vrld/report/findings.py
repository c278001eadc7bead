"""What a run assumed, what its check found and what its flags mean, in plain words."""

import re
from collections import defaultdict
from collections.abc import Sequence
from statistics import median

from lightning_vrld.report.tables import Row
from lightning_vrld.uncertainty.diagnostics import WARNINGS, meaning

CLOSE = 0.95
"""A ratio from here up is within what the check can tell from 1."""
FAINT = 0.25
"""With less of the error bar in sight, the noise hides most of what the check looks for."""
EVIDENCE = {
    "poor_fit": ("residual", max, "The misfit reaches {:.1f} times the noise."),
    "unconverged": ("disagreement", max, "The spread reaches {:.0%} of the image's contrast."),
    "overconfident": ("holdout_ratio", min, "It had been as little as {:.0%} of what it needed."),
}


def sentence(words: str) -> str:
    """Give a clause its capital and its full stop."""
    return f"{words[:1].upper()}{words[1:]}."


def clauses(row: Row) -> list[tuple[str, str]]:
    """Split what a slice assumed. Each clause comes after its kind, which lacks its numbers."""
    said = filter(None, row.get("assumed", "").split("; "))
    return [(re.sub(r"-?\d[\d., ]*", "", words), words) for words in said]


def assumptions(rows: Sequence[Row]) -> list[str]:
    """List what was assumed. Of clauses that differ only in their numbers, the first stands."""
    alike = defaultdict(list)
    for row in rows:
        for kind, words in clauses(row):
            alike[kind].append(words)

    def where(alike_clauses: list[str]) -> str:
        varies = ", with varying numbers" if len(set(alike_clauses)) > 1 else ""
        return f" ({_some(len(alike_clauses), len(rows))}{varies})" if len(rows) > 1 else ""

    return [
        sentence(alike_clauses[0] + where(alike_clauses))
        for alike_clauses in sorted(alike.values(), key=len, reverse=True)
    ]


def check(rows: Sequence[Row]) -> str:
    """Say what the left-out data showed of these slices' error bars."""
    checked = [row for row in rows if row.get("holdout_ratio") is not None]
    if not checked:
        return "The error bar was not checked against left-out data."
    ratios = [row["holdout_ratio"] for row in checked]
    short = sorted(1 / ratio for ratio in ratios if ratio < CLOSE)
    where = f"In {_some(len(checked), len(rows))}, a" if len(rows) > 1 else "A"
    such = "data, such as " if len({row["left_out"] for row in checked}) > 1 else ""
    said = f"{where} shorter run left out {such}{checked[0]['left_out']}, and predicted them. "
    if short:
        low, high = f"{short[0]:.2f}", f"{short[-1]:.2f}"
        times = low if low == high else f"{low} to {high}"
        which = f"In {_some(len(short), len(rows))} it" if len(rows) > 1 else "It"
        said += f"{which} missed by more than it expected to, so the error bar was widened "
        said += f"{times} times. "
    else:
        said += "It missed by no more than it expected to, so the error bar stands. "
    if median(row["holdout_sight"] for row in checked) < FAINT:
        said += "That says little here, as the noise of the data hides most of the image's error. "
    return f"{said}The image itself uses all the data."


def flags(rows: Sequence[Row]) -> list[dict[str, str]]:
    """Return each flag that was raised, with where and what it means."""
    found = []
    for name in WARNINGS:
        if flagged := [row for row in rows if name in row["flags"].split()]:
            words = sentence(meaning(name, flagged[0]))
            if name in EVIDENCE:
                key, worst, evidence = EVIDENCE[name]
                words += " " + evidence.format(worst(row[key] for row in flagged))
            found.append({"name": name, "where": _some(len(flagged), len(rows)), "meaning": words})
    return found


def _some(count: int, total: int) -> str:
    return f"all {total} slices" if count == total else f"{count} of {total} slices"
