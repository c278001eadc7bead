"""Checks that need no target."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lightning_vrld.uncertainty.error_bar import Image, anatomy, variances

RESIDUAL_LIMIT = 2.0
DISAGREEMENT_LIMIT = 0.25
OUTLIER_LIMIT = 2.0
AGREEMENT = 0.01
"""Chains that disagree by less are all but one image, and none of them is an outlier."""
HOLDOUT_LIMIT = 2 / 3

WARNINGS = {
    "empty": "the slice is empty, so it was not sampled",
    "noise_only": "the slice looks like noise alone, so any anatomy in the result is the prior's",
    "poor_fit": "the image does not explain the data to within the noise",
    "unconverged": (
        "the chains disagree, so they may not have converged, or the data may be too few to decide "
        "the image"
    ),
    "overconfident": (
        "the chains predicted left-out data much worse than they expected to, so the error bar was "
        "widened by half or more. The prior may not fit this kind of image, and the samples agree "
        "more than they should"
    ),
    "unchecked": (
        "the error bar could not be checked, as too few data could be left out or the chains "
        "diverged without them. It may be too small"
    ),
    "missing_wedge": (
        "a wedge of angles was not measured, so edges that run in those directions are the prior's "
        "guess. No left-out data can vouch for them, and the error bar may be too small there"
    ),
    "motion": (
        "the subject moved in a way that could not be wholly undone, as by drifting, turning or "
        "leaving the plane. Ghosts or blur remain, and the error bar was widened to allow for them"
    ),
    "truncated": (
        "the object is wider than the detector, so its brightness rests on a guess of the matter "
        "outside, most of all near the rim. No left-out data can vouch for that"
    ),
}


def meaning(flag: str, row: Mapping[str, Any]) -> str:
    """Say what a slice's flag means. A poor fit gets the causes that its scan and method allow."""
    if flag != "poor_fit":
        return WARNINGS[flag]
    causes = ["the noise level may be set too low"]
    if row.get("centre") is not None:
        causes.insert(0, "the rotation axis (data.sinogram.centre) or the angles may be wrong")
    elif row.get("acceleration") is not None:
        causes.insert(0, "the subject may have moved, or the coil maps may be wrong")
    if row.get("network_evaluations"):
        causes.append("the prior may not fit this kind of image, or the run may be too short")
    else:
        causes.append("the scan may be too sparse for this method")
    return f"{WARNINGS[flag]}. Likely causes: {'; '.join(causes)}"


def check_agreement(samples: Image, pairs: bool = False) -> dict[str, float]:
    """Measure how far samples (chains, H, W) lie apart, inside the anatomy of their mean.

    `disagreement` is their spread over the mean's own contrast. `outlier` is the farthest chain's
    distance from the median image, over the typical chain's.
    """
    mean = samples.mean(0, dtype=float)
    inside = anatomy(mean)
    values = samples[:, inside].astype(float)
    contrast = np.sqrt(np.mean((mean[inside] - np.quantile(mean, 0.01)) ** 2))
    distances = np.linalg.norm(values - np.median(values, 0), axis=1)
    tiny = np.finfo(float).tiny
    return {
        "disagreement": float(np.sqrt(variances(values, pairs)[0].mean()) / (contrast + tiny)),
        "outlier": float(distances.max() / (np.median(distances) + tiny)),
    }


def flags_for(row: Mapping[str, float]) -> list[str]:
    """Name the `WARNINGS` that a slice's measures call for."""
    disagreement = row.get("disagreement", 0)
    has_outlier = row.get("outlier", 0) > OUTLIER_LIMIT and disagreement > AGREEMENT
    apart = disagreement > DISAGREEMENT_LIMIT or has_outlier
    raised = {
        "poor_fit": row["residual"] > RESIDUAL_LIMIT,
        "unconverged": apart,
        "overconfident": row.get("holdout_ratio", 1) < HOLDOUT_LIMIT,
    }
    return [flag for flag, holds in raised.items() if holds]
