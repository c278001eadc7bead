"""The fits on measured scans: cupping, rings, delays, and the error on unused data."""

import importlib.util
from collections import deque
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage

import lightning_vrld as vrld
from benchmarks import bart
from benchmarks.common import draw, preset
from benchmarks.faults import OFF
from lightning_vrld.core import HOST
from lightning_vrld.ct.fbp import fbp
from lightning_vrld.ct.measured import rays_of
from lightning_vrld.methods.chains import run_groups
from lightning_vrld.mri.timing import retimed
from lightning_vrld.mri.trajectory import Trajectory
from lightning_vrld.report.tables import markdown

UNUSED: dict[str, dict[str, Any]] = {
    "kspace/phantom_radial.cfl": {"image_size": 192},
    "kspace/heart_radial.mat": {},
    "kspace/phantom_spiral.mat": {},
    "sinogram/tooth.h5": {"image_size": 320},
    "sinogram/dendrite.mat": {"image_size": 315},
    "sinogram/neutron_counts.tif": {"arc": 360, "image_size": 251},
    "sinogram/htc2022_ta_full.mat": {"image_size": 280, "views": 120},
    "sinogram/projections": {"rows": 100},
}


def run(data: Path | None, output: Path, *only: str) -> str:
    """Run every table, or `only` one."""
    if data is None:
        return "This part needs --data.\n"
    parts = {"disc": _disc, "rings": _rings, "delays": _delays, "unused": _unused}
    return "\n".join(parts[name](data, output) for name in only or parts)


def _disc(data: Path, output: Path) -> str:
    """Compare the means of rings of the disc, from its middle to near its rim."""
    rows, path = [], data / "sinogram/htc2022_solid_disc_full.mat"
    for label, options in (("Off", {"hardening": 0}), ("Fitted", {})):
        scan = vrld.read(path, image_size=280, views=180, **options)
        image = vrld.reconstruct(scan, holdout=False, progress=False).reconstruction
        depths = ndimage.distance_transform_edt(ndimage.binary_fill_holes(image > image.max() / 3))
        means = ndimage.mean(image, (depths + 6) // 10, range(1, int(depths.max()) // 10 + 1))
        rows.append([label, f"{np.ptp(means) / means.mean():.1%}"])
    return markdown(["Beam hardening", "The disc's range over its mean"], rows)


def _rings(data: Path, output: Path) -> str:
    """Measure rings in the dendrite's melt, as the spread of the medians of half circles."""
    scan = vrld.read(data / "sinogram/dendrite.mat", remove_stripes=False)
    raw = scan.corrected(0)
    rays = rays_of(raw, scan.options)[0]
    fitted = vrld.read(data / "sinogram/dendrite.mat").corrected(0).values
    sinograms = {"None": raw.values, "Ours": fitted}
    if importlib.util.find_spec("algotom"):
        from algotom.prep import removal

        values = np.exp(-raw.values / raw.values.max())
        for size in (21, 51, 101, 201):
            filters = {
                f"sorting {size}": removal.remove_stripe_based_sorting(values, size),
                f"filtering {size}": removal.remove_stripe_based_filtering(values, 3, size),
                f"all {size}": removal.remove_all_stripe(values, 3, size, size // 3),
                f"normalisation {size}": removal.remove_stripe_based_normalization(
                    values, size / 4
                ),
                f"FFT {size}": removal.remove_stripe_based_fft(values, size // 10),
            }
            sinograms |= {k: -np.log(v.clip(1e-3)) * raw.values.max() for k, v in filters.items()}
    images = {k: fbp(torch.from_numpy(np.float32(v)), rays) for k, v in sinograms.items()}
    down, right = np.indices(rays.shape) - (rays.detectors - 1) / 2
    circles = (np.hypot(down, right) // 3 * 2 + (down > 0)).astype(int)
    melt = ndimage.binary_erosion(ndimage.gaussian_filter(images["Ours"], 3) > 1.25, iterations=4)

    numbers, counts = np.unique(circles[melt], return_counts=True)

    def rings(name: str) -> float:
        medians = ndimage.median(images[name].numpy()[melt], circles[melt], numbers)
        mean = np.average(medians, weights=counts)
        return float(np.average((medians / mean - 1) ** 2, weights=counts) ** 0.5)

    names = ["None", *sorted(list(images)[2:], key=rings)[:1], "Ours"]
    blurred = {k: torch.from_numpy(ndimage.gaussian_filter(images[k], 1.5)) for k in names}
    draw(blurred, output / "dendrite.png")
    return markdown(["Filter", "Rings"], [[name, f"{rings(name):.1%}"] for name in names])


def _delays(data: Path, output: Path) -> str:
    """Set the delays beside BART's, and both images' errors on a sixth of the spokes."""
    rows = []
    for name in list(UNUSED)[:2]:
        scan = vrld.read(data / name, **UNUSED[name])
        raw = scan.reader.read(0)
        count = raw.readouts.max() + 1
        samples = torch.from_numpy(raw.values).view(len(raw.values), count, -1)
        positions = torch.from_numpy(raw.positions).float().view(count, -1, 2)
        # BART takes the nominal spokes, where ours starts from the file's, which may be corrected.
        speeds = torch.gradient(positions, dim=1)[0]
        nominal = torch.arange(positions.shape[1]) - (positions.shape[1] - 1) / 2
        stored = ((positions * speeds).sum(-1) / speeds.square().sum(-1) - nominal).mean(1)
        ways = F.normalize(speeds.mean(1))
        terms = torch.cat([ways.square(), 2 * ways.prod(1, keepdim=True)], 1)
        known = torch.linalg.lstsq(terms, stored[:, None]).solution[:, 0]
        fits = {fit.name: fit.value for fit in scan.scan(0, HOST).fits}
        found = {"Ours": (known + fits.get("gradient_delay", 0)).tolist()}
        error = ""
        if bart.installed():
            spokes = ways[:, None] * nominal[:, None]
            found["`estdelay`"] = bart.delays(samples, spokes, output / "bart")
            found["RING"] = bart.delays(samples, spokes, output / "bart", "-R")
            ring = (torch.tensor(found["RING"]) - known).tolist()
            error = _pics(
                vrld.read(data / name, **UNUSED[name], **OFF["mri"] | {"gradient_delay": ring}),
                output,
            )
        cells = [", ".join(f"{delay:.2f}" for delay in delays) for delays in found.values()]
        rows.append([f"`{Path(name).name}`", *cells, error])
    return markdown(["File", *found, "RING and `pics`, on unused data"], rows)


def _pics(scan: vrld.KSpace, output: Path) -> str:
    """Return BART's error on the data that our check leaves out, with its weight tuned on them."""
    data = retimed(scan._prepared(scan.reader.read(0)), scan.options.kspace)
    left_out, positions = scan.scan(0, HOST)._spare()[0], data.trajectory.positions
    kept, unused = (
        Trajectory(positions[part], data.trajectory.shape) for part in (~left_out, left_out)
    )

    def error(images: torch.Tensor) -> float:
        seen, measured = kept.nufft.forward(images), data.kspace[:, ~left_out]
        predicted = unused.nufft.forward(images) * (seen.conj() * measured).sum() / seen.norm() ** 2
        return float(
            (predicted - data.kspace[:, left_out]).norm() / data.kspace[:, left_out].norm()
        )

    best = bart.best_along_trajectory(
        data.kspace[:, ~left_out], kept, lambda x: -error(x), output / "bart"
    )
    return f"{error(best):.1%}"


def _unused(data: Path, output: Path) -> str:
    rows = []
    for name, options in UNUSED.items():
        off = OFF["mri"] if "kspace" in name else {"remove_stripes": False, "hardening": 0}
        scans = [vrld.read(data / name, **options, **more) for more in (off, {})]
        (before, _), (after, fits) = map(_error, scans)
        rows.append([f"`{Path(name).name}`", f"{before:.2%}", f"{after:.2%}", fits])
        print(rows[-1], flush=True)
    return markdown(["File", "Fits off", "Fits on", "Fitted"], rows)


def _error(measurement: Any) -> tuple[float, str]:
    """Run the whole schedule without the data that the check leaves out, and predict those."""
    model, scan = preset(measurement.name), measurement.scan(measurement.indices[0], HOST)
    problem = model.normalise(scan)
    holdout = scan.holdout(problem)
    (last,) = deque(run_groups(model.method, holdout.applied(problem), [0, 1], 2, pairs=True), 1)
    likelihood = problem.at(last.chains.parameters).likelihood
    parts = likelihood.operator.residuals(last.chains.position, likelihood.y)
    misses = torch.cat([residual.mean(0) for _, residual in parts])
    # The weights differ with the fits, so they are taken out again.
    weights = scan.data_weights if measurement.name == "kspace" else scan.ray_weights
    weights = torch.ones(1) if weights is None else weights
    counted = holdout.left_out * (weights > 0) / weights.clamp(min=1e-6)
    empty = problem.origin.expand(1, *problem.guess.shape)
    data = likelihood.y - likelihood.operator.forward(empty)[0]
    if measurement.name == "sinogram":  # Both are brought back to the values as they were measured.
        slopes = torch.from_numpy(measurement._corrected(measurement.indices[0]).slopes)
        misses = misses / F.adaptive_avg_pool1d(slopes, len(data.T))
        raw = measurement.with_options(sinogram=replace(measurement.options.sinogram, hardening=0))
        raw = raw.corrected(measurement.indices[0])
        values, pixel = torch.from_numpy(raw.values), rays_of(raw, measurement.options)[1]
        data = (
            F.adaptive_avg_pool1d(values, len(data.T)) * weights * problem.gain / scan.unit / pixel
        )
    error = float((misses * counted).norm() / (data * counted).norm())
    return error, ", ".join(f"`{fit.name}`" for fit in scan.fits)
