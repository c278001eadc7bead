"""Sum up a slice's samples as maps and a row of numbers, with their scores."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from skimage import metrics
from torch import Tensor

from lightning_vrld.core import Scan
from lightning_vrld.sampling.contracts import Parameters
from lightning_vrld.uncertainty.conformal import Calibration
from lightning_vrld.uncertainty.diagnostics import check_agreement, flags_for
from lightning_vrld.uncertainty.error_bar import Image, anatomy, check_spread, spread_and_error
from lightning_vrld.uncertainty.self_check import Finding

SHOWN = 8
"""The most samples that the report flicks between."""
MAX_PSNR = 200.0
"""Stands in for infinity, which JSON cannot hold and which would swamp a mean."""


class Sample(NamedTuple):
    """A chain's output (H, W), residual over the noise, complex image (H, W) and scanner."""

    image: Tensor
    residual: float
    complex_image: Tensor | None
    parameters: Parameters


@dataclass  # Not frozen: Lightning rebuilds the predictions that it returns.
class SliceResult:
    """What `predict_step` returns.

    Args:
        maps: float32 arrays (H, W), upright and in the input's units: `reconstruction`, `std`,
            `spread` and `baseline`; and where there are any, `phase`, `target`, `lower`, `upper`,
            `samples` (chains, H, W) and the first few samples' `deviations` from their mean.
        row: The slice's line in `metrics.csv`.
    """

    maps: dict[str, Image]
    row: dict[str, Any]


def summarise(
    scan: Scan,
    drawn: Sequence[Sample],
    facts: dict[str, Any],
    calibration: Calibration | None = None,
    keep_samples: bool = False,
    *,
    pairs: bool = False,
    assumed: Sequence[str] = (),
    finding: Finding | None = None,
    is_baseline: bool = False,
) -> SliceResult:
    """Take the mean and error bar of samples on the host, and score them."""
    chains, target = len(drawn), scan.target
    samples, residual = (
        torch.stack([s.image for s in drawn]),
        sum(s.residual for s in drawn) / chains,
    )
    mean, baseline = samples.double().mean(0).float(), scan.output(scan.guess).float()
    row, flags = {**facts, "residual": residual, **scan.facts}, list(scan.flags)
    spread, error = (m.astype(np.float32) for m in spread_and_error(samples.numpy(), pairs))
    if chains > 1:
        noise = np.asarray(scan.output_noise(residual), np.float32)
        if finding:
            error, found = finding.applied(samples.numpy(), error, noise)
            row |= found
        error = np.hypot(error, noise)
        if scan.support is not None:
            error *= samples.numpy().any(0)
    maps = {
        "reconstruction": mean.numpy(),
        "std": error,
        "spread": spread,
        "baseline": baseline.numpy(),
    }
    if phased := [sample.complex_image for sample in drawn if sample.complex_image is not None]:
        maps["phase"] = torch.stack(phased).sum(0).angle().numpy()
    if calibration:
        maps["lower"], maps["upper"] = calibration.bounds(maps["reconstruction"], maps["std"])
    if chains > 1:
        maps["deviations"] = (samples[:SHOWN] - mean).numpy()
    if keep_samples:
        maps["samples"] = samples.numpy()
    if target is not None:
        maps["target"] = target.float().numpy()

    if "empty" not in flags:
        if chains > 1:
            row |= check_agreement(samples.numpy(), pairs)
        # A zero-filled magnitude has no phase to fit k-space with.
        flags += [] if is_baseline and scan.has_phase else flags_for(row)
        if target is not None and target.max() > target.min():
            row |= {**scores(mean, target), "baseline_psnr": psnr(baseline, target)}
            row |= _check_error_bars(maps, chains)
    fits = {fit.name: fit for fit in scan.fits}
    if names := drawn[0].parameters:
        means = {name: torch.cat([s.parameters[name] for s in drawn]).mean(0) for name in names}
        fits |= {fit.name: fit for fit in scan.refitted(means)}
    said = "; ".join(filter(None, [replace(scan, fits=tuple(fits.values())).said, *assumed]))
    row |= {"flags": " ".join(flags), "assumed": said}
    return SliceResult(maps, row | {"fitted": {name: fit.stored() for name, fit in fits.items()}})


def _check_error_bars(maps: dict[str, Image], chains: int) -> dict[str, float]:
    target = maps["target"]
    checks = check_spread(maps["reconstruction"], maps["std"], target) if chains > 1 else {}
    if "lower" in maps:
        covered = (maps["lower"] <= target) & (target <= maps["upper"])
        checks["calibrated_coverage"] = float(np.mean(covered[anatomy(target)]))
    return checks


def mse(image: Tensor, target: Tensor) -> float:
    """Return the mean square error of an image (H, W), in its units squared."""
    return float((image.double() - target.double()).square().mean())


def psnr(image: Tensor, target: Tensor) -> float:
    """Score an image (H, W), with the target's max - min as the range."""
    span = float(target.max()) - float(target.min())
    return -10 * math.log10(max(mse(image, target) / span**2, 10 ** (-MAX_PSNR / 10)))


def ssim(image: Tensor, target: Tensor) -> float:
    """Score an image (H, W) as fastMRI does: scikit-image's defaults, up to the target's peak.

    The range of a target with negative values, such as Hounsfield units, starts at the lowest.
    """
    span = float(target.max()) - min(float(target.min()), 0)
    pair = (values.double().cpu().numpy() / span for values in (image, target))
    return float(metrics.structural_similarity(*pair, data_range=1.0))


def scores(image: Tensor, target: Tensor) -> dict[str, float]:
    """Return the PSNR, SSIM and MSE of an image (H, W)."""
    return {"psnr": psnr(image, target), "ssim": ssim(image, target), "mse": mse(image, target)}
