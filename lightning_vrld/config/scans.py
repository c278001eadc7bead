"""The `data.` options of the commands that reconstruct, and the keywords of a scan."""

from dataclasses import dataclass, replace
from math import isfinite
from pathlib import Path
from typing import Any, Literal, get_args

from lightning_vrld.errors import require, require_positive, suggest

MAX_SIDE = 8192
"""The longest axis of one slice: pixels, samples, coils, views or detector elements."""

TABLES = {"readout_gains": "factor, radians", "spikes": "row, column", "shifts": "down, right"}
"""The options that take a list of pairs, and what a pair holds."""

Kind = Literal["radial", "equispaced", "random", "poisson", "none"]
KINDS = get_args(Kind)


@dataclass(frozen=True)
class MaskSettings:
    """An undersampling pattern.

    Args:
        kind: `radial` lines through the centre of the grid; fastMRI's `equispaced` or `random`
            columns; SigPy's `poisson` discs; or `none`. Unset: `radial` for a simulated scan, and
            `none` for measured k-space.
        acceleration: All points over measured points. The value reached is recorded.
        centre: The fraction of the columns (for `poisson`, of both axes) that is measured in full.
            Unset: 0.32 / acceleration as in fastMRI, and 24 lines for `poisson`, or what fits.
            For measured k-space it is widened if coil maps need that.
        seed: Seeds the pattern, which is the same for every slice of one size.
        file: A NumPy array (W,) or (..., H, W) that is non-zero where k-space is measured. It
            replaces the drawn pattern.
    """

    kind: Kind | None = "radial"
    acceleration: float = 8.0
    centre: float | None = None
    seed: int = 0
    file: str | None = None

    def __post_init__(self) -> None:
        require(
            self.kind in (*KINDS, None),
            f"data.mask.kind: there is no '{self.kind}'. {suggest(str(self.kind), KINDS)}",
        )
        require(
            1 <= self.acceleration < float("inf"),
            f"data.mask.acceleration must be at least 1, not {self.acceleration}.",
        )
        if self.centre is not None:
            require(0 <= self.centre <= 1, "data.mask.centre is a fraction, such as 0.08.")
            share = self.centre ** (2 if self.kind == "poisson" else 1)
            require(
                share < 1 / self.acceleration or self.kind in ("radial", "none", None),
                f"data.mask.centre {self.centre:g} takes more than acceleration "
                f"{self.acceleration:g} allows ({1 / self.acceleration:.3g} of all). Lower one.",
            )

    @property
    def undersamples(self) -> bool:
        """Whether any pattern is asked for."""
        return self.file is not None or (self.kind != "none" and self.acceleration > 1)


@dataclass(frozen=True)
class KspaceSettings:
    """What measured k-space files may not say.

    Args:
        noise_scan: A NumPy or BART file of noise samples for each coil, to whiten the data with.
        noise_std: The noise level of each real component. Unset: estimated, and then refitted.
        crop: The [H, W] of the output, cut from the middle. Unset: the header's, or the whole grid.
        noise_floor: Estimate a full scan's root sum of squares, as fastMRI's targets are: with its
            floor, and the noise of the measured points. False: the magnitude, free of both.
        map_sets: Sets of coil maps. Unset: two where the object folds over, and else one.
        whiten: Whiten the coils by the file's own noise scan, or else by the edge of k-space.
        as_stored: Leave the centre of k-space where it is, and do not refuse data that look like
            an image, a 3-D scan or radial readouts.
        trajectory: A BART or NumPy file of where each sample lies, in cycles a field of view.
            Other units need `data.image_size`. Unset: the file's own, or the one named after it.
        maps: A file of coil maps (coils, H, W), or with slices, on the grid of the k-space. Where
            they are zero, so is the image. Unset: ESPIRiT finds them in the ACS region.
        gradient_delay: In samples of the readout: one for both axes, [xx, yy] or [xx, yy, xy].
            0: none. Unset: from the data, for straight readouts.
        off_resonance: The cycles of phase that the signal gains in one readout of a trajectory:
            hertz times its seconds. 0: none. Unset: from the data.
        readout_gains: The [factor, phase in radians] by which each readout of a trajectory is off.
            0: none. Unset: from the data, for straight readouts.
        spikes: The [row, column] or [readout, sample] of each sample to fill in from those nearby.
            0: none. Unset: from the data.
        shifts: The [down, right] in pixels by which the object had moved at each measured line or
            readout. 0: none. Unset: from the data.
        refine_maps: Improve ESPIRiT's maps on all the data, where they explain those badly.
    """

    noise_scan: str | None = None
    noise_std: float | None = None
    crop: list[int] | None = None
    noise_floor: bool = True
    map_sets: Literal[1, 2] | None = None
    whiten: bool = True
    as_stored: bool = False
    trajectory: str | None = None
    maps: str | None = None
    gradient_delay: float | list[float] | None = None
    off_resonance: float | None = None
    readout_gains: Literal[0] | list[list[float]] | None = None
    spikes: Literal[0] | list[list[int]] | None = None
    shifts: Literal[0] | list[list[float]] | None = None
    refine_maps: bool = True

    def __post_init__(self) -> None:
        require_positive("data.kspace.", noise_std=self.noise_std)
        require(self.crop is None or len(self.crop) == 2, "data.kspace.crop is [height, width].")
        fitted = ("gradient_delay", "off_resonance", *TABLES)
        _require_finite("data.kspace.", **{name: getattr(self, name) for name in fitted})
        require(
            not isinstance(self.gradient_delay, list) or len(self.gradient_delay) in (2, 3),
            "data.kspace.gradient_delay is one number, [xx, yy] or [xx, yy, xy].",
        )
        require(
            max(map(abs, _listed(self.gradient_delay or 0))) <= 10,
            "data.kspace.gradient_delay is over 10. Give it in samples of the readout.",
        )
        require(
            abs(self.off_resonance or 0) <= 20,
            "data.kspace.off_resonance is over 20. Give cycles: hertz times a readout's seconds.",
        )
        for name, pair in TABLES.items():
            pairs = getattr(self, name) or ()
            require(
                all(len(p) == 2 for p in pairs),
                f"data.kspace.{name} is a list of pairs [{pair}], or 0.",
            )


@dataclass(frozen=True)
class SinogramSettings:
    """What measured sinogram files may not say. Each wins over the file. Lengths share one unit.

    Args:
        angles: Each view's angle, anticlockwise.
        arc: Instead, the degrees over which the views are evenly spread.
        source_origin: From the source to the rotation axis. It makes the beam a fan.
        source_detector: From the source to the flat detector.
        detector_pixel: The width of a detector element. NIfTI takes it for millimetres. Unset: 1.
        image_pixel: The width of an image pixel. Unset: the image spans the detector's view.
        centre: The detector column of the rotation axis in the middle row, counted from 0. Unset:
            from the data.
        photons: The counts of a ray through air. With it, rays are weighted by their photon noise.
        intensities: Whether the values are counts or transmissions, and not yet their -log.
            Unset: they are if the air is their brightest part.
        noise_std: The noise level of a typical ray's line integral. Unset: from the data.
        rows: The detector row to reconstruct, or [first, last], counted from 0. Unset: all.
        angle_unit: Unset: the file's, or else radians if the angles span under 6.3.
        end_included: Whether the last view lies at the very end of `arc`. Unset: only if, after a
            full turn, it repeats the first.
        level_air: Bring the air beside the object to zero, as where the beam has drifted. Unset:
            do so, but stop if it could be an even layer of matter.
        mask_dead: Give no weight to dead columns, and to values that are not finite.
        mask_zingers: Give no weight to single rays that are far too bright.
        remove_stripes: Fit the columns' offsets, which would draw rings, and take them out.
        widen: Model an object that is wider than the detector, and show all of a half acquisition.
        refuse_cone: False takes every row of a detector for a fan beam of its own.
        weigh_rays: Trust rays less where their counts are low, or their noise shows that they were.
        flats: A file or folder of flat fields, or `none`. Unset: the file's, or those beside it.
        darks: The same for the dark fields, or their one level.
        central_row: The row of a cone beam that is level with the source. Unset: the scanner's, or
            else the middle one.
        check_views: Refuse views that do not follow their angles, that show a fan with no
            distances, or whose flats hold the sample. Find which way a fan turns.
        tilt: The columns by which the axis moves from one row to the next. Unset: from the data,
            or 0 if `centre` is given.
        column_offsets: What each column adds to its line integrals. Unset: see `remove_stripes`.
        hardening: [a, b] of the curve v + a v² + b v³, which undoes beam hardening in line
            integrals v. 0: none. Unset: from the data.
    """

    angles: list[float] | None = None
    arc: float | None = None
    source_origin: float | None = None
    source_detector: float | None = None
    detector_pixel: float | None = None
    image_pixel: float | None = None
    centre: float | None = None
    photons: float | None = None
    intensities: bool | None = None
    noise_std: float | None = None
    rows: int | list[int] | None = None
    angle_unit: Literal["degrees", "radians"] | None = None
    end_included: bool | None = None
    level_air: bool | None = None
    mask_dead: bool = True
    mask_zingers: bool = True
    remove_stripes: bool = True
    widen: bool = True
    refuse_cone: bool = True
    weigh_rays: bool = True
    flats: str | None = None
    darks: float | str | None = None
    central_row: float | None = None
    check_views: bool = True
    tilt: float | None = None
    column_offsets: list[float] | None = None
    hardening: float | list[float] | None = None

    def __post_init__(self) -> None:
        sizes = ("source_origin", "source_detector", "detector_pixel", "image_pixel", "photons")
        require_positive("data.sinogram.", **{k: getattr(self, k) for k in (*sizes, "noise_std")})
        require(not (self.angles and self.arc), "Set data.sinogram.angles or arc, not both.")
        fitted = {name: getattr(self, name) for name in ("tilt", "column_offsets", "hardening")}
        _require_finite("data.sinogram.", **fitted)
        require(len(_listed(self.hardening)) in (1, 2), "data.sinogram.hardening is [a, b], or 0.")
        ends = [0] if self.rows is None else _listed(self.rows)
        require(
            len(ends) in (1, 2) and 0 <= ends[0] <= ends[-1],
            f"data.sinogram.rows is {self.rows}. Give one row, or [first, last], counted from 0.",
        )

    def chosen_rows(self, count: int, path: Path) -> range:
        """Return the slices to reconstruct, of a file with so many."""
        ends = [0, count - 1] if self.rows is None else _listed(self.rows)
        require(
            ends[-1] < count,
            f"data.sinogram.rows is {self.rows}, but {path} has rows 0 to {count - 1}. Lower it "
            "or, if that file is no scan, move it or give the scan alone as data.path.",
        )
        return range(ends[0], ends[-1] + 1)

    def is_field(self, path: Path) -> bool:
        """Say whether a file is among the flats or darks that these settings name."""
        named = (
            Path(name).expanduser() for name in (self.flats, self.darks) if isinstance(name, str)
        )
        return any(path.resolve().is_relative_to(name.resolve()) for name in named)


def _listed(values: Any) -> list[Any]:
    return list(values) if isinstance(values, list | tuple) else [values]


def _require_finite(group: str, **options: Any) -> None:
    def is_finite(value: Any) -> bool:
        return all(map(is_finite, value)) if isinstance(value, list | tuple) else isfinite(value)

    for name, value in options.items():
        require(value is None or is_finite(value), f"{group}{name} must be finite. Correct it.")


@dataclass(frozen=True)
class DataOptions:
    """Scans to reconstruct: simulated from images, or measured.

    Args:
        scan: `mri` and `ct` simulate a scan of images. `kspace` and `sinogram` read measured data.
        path: Files or folders. Unset, `mri` and `ct` use an embedded slice.
        image_size: The longer side of the output, in pixels. Unset: the input's own.
        max_slices: Take only the first so many slices.
        split: Take only the files in this split: by folder name, or by 2DeteCT's slice ranges.
        axes: The axes of bare arrays, such as `hws` for images, `hwc` for k-space, `dv` for a
            sinogram or `vsd` for projections. In `ckhw`, k is the fully sampled axis of 3-D
            k-space, which becomes slices.
        mode: The 2DeteCT mode.
        snr: The signal-to-noise ratio of a simulated scan, in dB, on the measured points.
        coils: The coils of a simulated MRI scan.
        mask: How to undersample k-space. Measured data are used whole unless it names a pattern,
            and keep their own if they are already undersampled.
        views: The views of a simulated CT scan (unset: 180), or how many evenly spaced views of a
            measured one to use (unset: all).
        kspace: What measured k-space files may not say.
        sinogram: What measured sinogram files may not say.
        seed: Seeds the simulated noise and the chains.
        key: The array to read from a MATLAB or HDF5 file, where there is doubt. Also the group of
            an ISMRMRD or NeXus file, or the number of a Siemens file's measurement, from 1.
    """

    scan: Literal["mri", "ct", "kspace", "sinogram"] = "mri"
    path: str | list[str] | None = None
    image_size: int | None = None
    max_slices: int | None = None
    split: Literal["train", "val", "test"] | None = None
    axes: str | None = None
    mode: Literal[1, 2, 3] = 2
    snr: float = 40.0
    coils: int = 96
    mask: MaskSettings = MaskSettings(None)
    views: int | None = None
    kspace: KspaceSettings = KspaceSettings()
    sinogram: SinogramSettings = SinogramSettings()
    seed: int = 0
    key: str | int | None = None

    def __post_init__(self) -> None:
        sizes = {"image_size": self.image_size, "coils": self.coils, "views": self.views}
        require_positive("data.", max_slices=self.max_slices, **sizes)
        for name, size in sizes.items():
            require(
                (size or 0) <= MAX_SIDE, f"data.{name} is {size}, past the limit of {MAX_SIDE}."
            )
        require(
            -20 <= self.snr <= 120, f"data.snr must lie between -20 and 120 dB, not {self.snr}."
        )
        if self.mask.kind is None:
            kind: Kind = "none" if self.scan == "kspace" else "radial"
            object.__setattr__(self, "mask", replace(self.mask, kind=kind))
