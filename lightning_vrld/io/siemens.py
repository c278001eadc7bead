"""Siemens raw data, `.dat`, of software VB and of VD and later."""

import re
import struct
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scipy

from lightning_vrld.core.slices import Array
from lightning_vrld.errors import require
from lightning_vrld.io.raw.base import RawReader
from lightning_vrld.io.raw.readouts import (
    TABLE,
    Encoding,
    Readouts,
    left_out,
    set_discards,
    set_roles,
    uncorrected,
)
from lightning_vrld.io.twix import (
    Measurement,
    Protocol,
    correction_factors,
    is_vb_file,
    spans_of,
    walk,
)

_NOT_IMAGING = (
    *("RTFEEDBACK", "HPFEEDBACK", "REFPHASESTABSCAN", "PHASESTABSCAN", "PHASCOR"),
    *("RETRO_DUMMYSCAN", "noname60"),  # The last marks FID navigators.
)
_COUNTERS = {"line": "Lin", "partition": "Par", "slice": "Sli", "average": "Ave"}
_COUNTERS |= {"contrast": "Eco", "phase": "Phs", "repetition": "Rep", "set": "Set"}
_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral", 8: "BLADE"}
_CORRECTED = "flagged readouts were multiplied by the protocol's raw data correction factors"


class Siemens(RawReader):
    """The last measurement with images, or the one that `key` counts. Earlier ones give noise."""

    format = "Siemens"

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Look for VB's first protocol, or for the later list of measurements."""
        if len(head) < 32:
            return False
        first, count, _, _, offset = struct.unpack_from("<4IQ", head)
        return head[8:15] == b"Config\0" or (
            first == 0 and 1 <= count <= 64 and 9736 <= offset < 2**16
        )

    def _index(self) -> Readouts:
        with self.path.open("rb") as file:
            spans = spans_of(file)
            numbers = list(range(len(spans), 0, -1))
            if self.key:
                require(
                    self.key in map(str, numbers),
                    f"{self.path} holds measurements 1 to {len(spans)}. Set --data.key to one.",
                )
                numbers = [int(self.key)]
            for number in numbers:
                measurement = walk(file, spans[number - 1])
                table, encoding = _describe(measurement, is_vb_file(file))
                if table["image"].any():
                    break
            heads = measurement.heads[table["image"]]
            firsts = np.unique(heads["Counter"]["Sli"], return_index=True)[1]
            poses = {int(head["Counter"]["Sli"]): _pose(head) for head in heads[firsts]}
            coils = table["coils"][table["image"]]
            for span in reversed(spans[: number - 1]):
                if not np.isin(table["coils"][table["noise"]], coils).any():
                    earlier = _describe(walk(file, span), is_vb_file(file))[0]
                    table = np.concatenate([table, earlier[earlier["noise"]]])
        said = {
            f"measurement {number} of {len(spans)} was read": len(spans) > 1 and not self.key,
            "the measurement has no end mark, so the file may be cut short": not measurement.ended,
        }
        assumed = (*(words for words, holds in said.items() if holds), *left_out(table))
        if not uncorrected(table):  # A gain that all lines share does no harm.
            return Readouts(table, encoding, poses, assumed)
        gains = correction_factors(measurement.protocol)
        if len(gains) not in coils or not gains.all():
            return Readouts(table, encoding, poses, (*assumed, *uncorrected(table)))
        return Readouts(table, encoding, poses, (*assumed, _CORRECTED), gains)

    def _fetch(self, places: Array) -> Iterator[tuple[Array, Array]]:
        from twixtools.mdb import Mdb

        with self.path.open("rb") as file:
            is_vb = is_vb_file(file)
            for place in places:
                file.seek(int(place))
                values = Mdb(file, version_is_ve=not is_vb).data
                yield values, np.empty((values.shape[1], 0))


def _describe(measurement: Measurement, is_vb: bool) -> tuple[Array, Encoding]:
    """Return the table of a measurement's readouts, and what its protocol says."""
    heads, flagged = measurement.heads, measurement.flagged
    table, counters = np.zeros(len(heads), TABLE), heads["Counter"]
    set_roles(
        table,
        noise=flagged("NOISEADJSCAN"),
        other=flagged(*_NOT_IMAGING),
        calibration=flagged("PATREFSCAN"),
        both=flagged("PATREFANDIMASCAN"),
    )
    table["place"] = measurement.places
    table["reversed"], table["centre"] = flagged("REFLECT"), heads["CenterCol"]
    table["coils"], table["samples"] = heads["UsedChannels"], heads["SamplesInScan"]
    table["rescaled"] = flagged("RAWDATACORRECTION")
    set_discards(table, heads["CutOff"]["Pre"], heads["CutOff"]["Post"])
    for ours, theirs in _COUNTERS.items():
        table[ours] = counters[theirs]
    table["user"] = sum(counters[f"Id{c}"].astype(int) * 64**n for n, c in enumerate("abcde"))
    number = Protocol(measurement.protocol).number
    table["dwell"] = number("sRXSPEC", "alDwellTime", 0) / 1000
    noise = table["noise"]
    table["dwell"][noise] = _noise_dwell(measurement.protocol, table["samples"][noise], is_vb)
    centres = heads[table["image"]][["CenterLin", "CenterPar"]][:1].tolist() or [(0, 0)]
    is_multiband = flagged("SLICE_ACCEL_REFSCAN", "SLICE_ACCEL_PHASCOR").any()
    return table, _encoding(number, centres[0], bool(is_multiband))


def _noise_dwell(protocol: str, samples: Array, is_vb: bool) -> Array | float:
    """Return a noise scan's dwell time in microseconds, which the protocol does not state.

    The values are those of the ISMRMRD project's converter.
    """
    is_xa = re.search(r'BaselineString\s*=\s*"+\w*NXVA|"syngo MR XA', protocol)
    name = re.findall(r'tProtocolName\s*=\s*"+(\w*)', protocol)[:1]
    if is_xa or name == ["AdjCoilSens"]:
        return 5.0
    if name == ["AdjQuietCoilSens"]:
        return 4.0
    return 1e6 / 130 / samples if is_vb else 76800 // samples / 10


def _encoding(
    number: Callable[..., float], centre: tuple[int, ...], is_multiband: bool
) -> Encoding:
    first = ("sSliceArray", "asSlice", 0)
    shown = tuple(number(*first, name) for name in ("dReadoutFOV", "dPhaseFOV", "dThickness"))
    sides = [
        number("sKSpace", n) for n in ("lBaseResolution", "lPhaseEncodingLines", "lPartitions")
    ]
    oversampling = (
        number("flReadoutOSFactor") or 2,
        1 + (number("sKSpace", "dPhaseOversamplingForDialog") or number("phaseOversampling")),
        1 + number("sKSpace", "dSliceOversamplingForDialog"),
    )
    return Encoding(
        matrix=(sides[0] * oversampling[0], *sides[1:]),
        field=tuple(np.multiply(shown, oversampling).tolist()),
        image_matrix=(sides[0], 0, 0),
        image_field=shown,
        centre=centre,
        trajectory=_TRAJECTORIES.get(int(number("sKSpace", "ucTrajectory")) or 1, "non-Cartesian"),
        bands=max(int(number("sSliceAcceleration", "lMultiBandFactor")), 2 * is_multiband),
        separate={2: False, 4: True}.get(int(number("sPat", "ucRefScanMode"))),
        sign=-1,
        noise_bandwidth=0.793,
    )


def _pose(head: np.void) -> Array:
    """Return the slice's centre and directions. The rotation's columns are line, readout, slice."""
    centre, quaternion = head["SliceData"]["SlicePos"].tolist(), head["SliceData"]["Quaternion"]
    directions = np.zeros((3, 3))
    if 0.5 < np.linalg.norm(quaternion.astype(float)) < 2:
        directions = (
            scipy.spatial.transform.Rotation.from_quat(quaternion, scalar_first=True)
            .as_matrix()
            .T[[1, 0, 2]]
        )
    return np.nan_to_num(np.vstack([centre, directions]))
