from pathlib import Path

import numpy as np
import pytest

from lightning_vrld.report import findings, packing, tables

CHECKED = {"holdout_sight": 0.9, "left_out": "4 of 30 lines"}


def test_assumptions_that_differ_in_their_numbers_are_said_once():
    rows = [
        {"assumed": f"the axis is at {n}.5" + "; rings were removed" * (n == 1)} for n in (0, 1)
    ]
    assert findings.assumptions(rows) == [
        "The axis is at 0.5 (all 2 slices, with varying numbers).",
        "Rings were removed (1 of 2 slices).",
    ]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([{}], "was not checked"),
        ([CHECKED | {"holdout_ratio": 1.1}], "the error bar stands. The image"),
        ([CHECKED | {"holdout_ratio": 1.1, "holdout_sight": 0.1}], "That says little"),
        ([CHECKED | {"holdout_ratio": r} for r in (0.5, 0.8, 1)], "widened 1.25 to 2.00 times"),
    ],
)
def test_the_check_is_put_in_words(rows, words):
    assert words in findings.check(rows)


def test_a_flag_comes_with_this_scans_worst_number():
    rows = [{"flags": "poor_fit" * (own > 2), "residual": own} for own in (1, 2.5, 3.5)]
    (flag,) = findings.flags(rows)
    assert (flag["name"], flag["where"]) == ("poor_fit", "2 of 3 slices")
    assert flag["meaning"].endswith("reaches 3.5 times the noise.")


@pytest.mark.parametrize("slices", [1, 100, 1000])
def test_even_noise_stays_within_the_budget(slices):
    noise = np.random.default_rng(0).random((3, 301, 400))
    maps = dict(zip(("reconstruction", "baseline", "std"), noise, strict=True))
    layout, text = packing.packed(maps, dict.fromkeys(maps, 1.0), slices)
    assert len(text) * slices <= packing.PAGE_BYTES
    assert (layout["std"]["merged"] == 1) == (slices == 1)


def test_a_name_never_becomes_a_spreadsheet_formula():
    tables.write_csv(
        Path("a.csv"), [{"name": "=1+1", "psnr": np.float64(-3).item()}], ["name", "psnr"]
    )
    assert Path("a.csv").read_text() == 'name,psnr\n"\'=1+1",-3.0\n'
