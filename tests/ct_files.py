"""Sinograms of known ellipses, and the files that beamlines keep them in."""

import math
from pathlib import Path

import h5py
import numpy as np
import tifffile

from lightning_vrld import ScanDataModule, SinogramSettings
from tests.builders import ellipse_image, ellipse_sinogram

SIZE, DENSITY, PHOTONS = 96, 0.025, 20_000
DEGREES = np.arange(60) * 3.0
TRUTH = DENSITY * ellipse_image(SIZE)


def exact(degrees=DEGREES, detectors=SIZE, centre=None, source=math.inf, size=SIZE):
    """Return line integrals (views, detectors), each the mean over its element."""
    positions = np.arange(detectors) - ((detectors - 1) / 2 if centre is None else centre)
    parts = [
        ellipse_sinogram(size, np.radians(degrees), positions + n / 3, source) for n in (-1, 0, 1)
    ]
    return DENSITY * np.mean(parts, 0)


def counted(integrals, photons=PHOTONS, seed=0):
    return np.random.default_rng(seed).poisson(photons * np.exp(-integrals)).astype(np.uint16)


def noisy(integrals, photons=PHOTONS):
    return -np.log(counted(integrals, photons).clip(1) / photons).astype(np.float32)


def tasks_of(path, axes=None, key=None, size=None, **settings):
    options = {"axes": axes, "key": key, "sinogram": SinogramSettings(**settings)}
    return ScanDataModule("sinogram", str(path), size, **options).tasks


def integrals_of(path, **options):
    """Return the first slice's line integrals and geometry, before any fault is corrected."""
    task = tasks_of(path, **options)[0]
    return task.measurement.calibration.read(task.index)


def scan_of(values, **settings):
    """Return the scan of an array, over half a turn unless the settings say otherwise."""
    np.save("a.npy", values)
    return tasks_of("a.npy", **({} if "angles" in settings else {"arc": 180}) | settings)[0].scan()


def error(scan, truth=TRUTH, unit=1.0):
    """Return the RMS error of a scan's FBP image inside the object, over the object's density."""
    image = scan.output(scan.guess).numpy() * unit
    return float(np.sqrt(np.mean((image - truth)[truth > 0] ** 2)) / DENSITY)


def frames(rows=5, degrees=DEGREES, centre=None):
    """Return views (views, rows, detectors) in counts above a dark of 100, a flat and a dark.

    The rows' densities differ, and so does the beam from column to column.
    """
    beam = PHOTONS * (1 + 0.2 * np.cos(np.arange(SIZE) / 3)) * np.ones((rows, 1))
    integrals = exact(degrees, centre=centre)[:, None] * densities(rows)[:, None]
    return (
        100 + counted(integrals, beam),
        (100 + beam).astype(np.uint16),
        np.full(beam.shape, 100, "u2"),
    )


def densities(rows):
    return np.linspace(0.5, 1.2, rows)


def write_exchange(path, views, flat=None, degrees=DEGREES, **layout):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=views, **layout)
        file["exchange/theta"] = degrees
        file["exchange/data_white"] = np.full(views[:1].shape, PHOTONS) if flat is None else flat


def write_nxtomo(path, rows=5, linked=None, entry="entry", pixel=(2.0, "um"), mode="w", **layout):
    """Write darks, flats, views, a spoilt frame and more flats. `linked` takes the frames."""
    views, flat, dark = frames(rows)
    stack = np.concatenate([[dark, dark, flat], views, [0 * flat, flat]])
    with h5py.File(path, mode) as file:
        top = file.create_group(entry)
        top.attrs["NX_class"], top["definition"] = "NXentry", "NXtomo"
        for name, kind in (
            ("instrument", ""),
            ("instrument/detector", ""),
            ("sample", ""),
            ("data", ""),
        ):
            top.create_group(name).attrs["NX_class"] = "NX" + name.split("/")[-1] + kind
        detector = top["instrument/detector"]
        if linked:
            target = Path(path).parent / linked
            target.parent.mkdir(exist_ok=True)
            with h5py.File(target, "w") as other:
                other.create_dataset("frames", data=stack, **layout)
            detector["data"] = h5py.ExternalLink(linked, "/frames")
        else:
            detector.create_dataset("data", data=stack, **layout)
        detector["image_key"] = [2, 2, 1, *[0] * len(views), 3, 1]
        detector["x_pixel_size"] = pixel[0]
        detector["x_pixel_size"].attrs["units"] = pixel[1]
        top["sample/rotation_angle"] = np.radians([0, 0, 0, *DEGREES, 180, 180])
        top["sample/rotation_angle"].attrs["units"] = "rad"
        top["data/data"] = h5py.SoftLink(f"/{entry}/instrument/detector/data")


def write_projections(folder, rows=5, names=("view_{}.tif", "flat.tif", "dark.tif"), **layout):
    """Write a picture a view, a flat, a dark, and angles with two spare lines at each end."""
    views, *fields = frames(rows)
    paths = [names[0].format(number) for number in range(len(views))] + list(names[1:])
    for path, picture in zip(paths, [*views, *fields], strict=False):
        Path(folder, path).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(Path(folder, path), picture, **layout)
    np.savetxt(Path(folder, "angles.txt"), np.pad(DEGREES, 2, "edge"))


def write_with_nxtomo(path, frames, keys, degrees=None, seconds=None, **lengths):
    """Have ESRF's own library write frames (frames, rows, detectors). Lengths are in microns."""
    import pint
    from nxtomo import NXtomo

    units, scan = pint.get_application_registry(), NXtomo()
    detector = scan.instrument.detector
    detector.data, detector.image_key_control = np.asarray(frames), list(keys)
    scan.sample.rotation_angle = np.zeros(len(keys)) * units.degree
    if degrees is not None:
        scan.sample.rotation_angle[np.equal(keys, 0)] = degrees * units.degree
    if seconds is not None:
        detector.count_time = np.asarray(seconds, float) * units.second
    for name, length in lengths.items():
        part, _, field = name.partition("_")
        owner = scan.sample if part == "sample" else getattr(scan.instrument, part)
        setattr(owner, field, length * units.micrometer)
    scan.save(str(path), "entry")


def discs(shapes, detectors=64, centre=None):
    """Return the exact integrals and the image of discs (density, x, y, radius), in elements."""
    middle, angles = (detectors - 1) / 2, np.radians(DEGREES)[:, None]
    fine = (np.arange(4 * detectors) - 1.5) / 4
    across, integrals, image = fine - (middle if centre is None else centre), 0, 0
    for density, x, y, radius in shapes:
        miss = across - x * np.cos(angles) - y * np.sin(angles)
        integrals += 2 * density * np.sqrt((radius**2 - miss**2).clip(0))
        image += density * (np.hypot(fine - middle - x, middle - fine[:, None] - y) < radius)
    image = image.reshape(detectors, 4, detectors, 4).mean((1, 3))
    return integrals.reshape(-1, detectors, 4).mean(2), image
