import csv
from pathlib import Path

import pytest

from lightning_vrld.cli import main
from tests.builders import WITH_TOY

SMALL = ("--data.image_size=24", "--data.coils=4", "--model.chains=2")


@pytest.mark.usefixtures("forked_methods")
def test_compare_tabulates_and_skips_finished_work(people):
    compare = ["compare", "--config=mri.yaml", *SMALL, f"--data.path={people}", "--output=out"]
    compare += ["--data.max_slices=2", "--model.options.calls=4", WITH_TOY]
    assert main([*compare, "--methods=direct"]) == 0
    written = Path("out/methods/direct/summary.json").stat().st_mtime_ns
    assert main([*compare, "--methods=direct,fast"]) == 0
    assert Path("out/methods/direct/summary.json").stat().st_mtime_ns == written
    direct, fast = csv.DictReader(Path("out/table.csv").read_text().splitlines())
    each = list(csv.DictReader(Path("out/methods/fast/metrics.csv").read_text().splitlines()))
    first, second = (float(row["psnr"]) for row in each)
    assert float(fast["psnr_se"]) == pytest.approx(abs(first - second) / 2)
    assert float(direct["psnr"]) == pytest.approx(sum(float(r["baseline_psnr"]) for r in each) / 2)
    assert "| fast |" in Path("out/table.md").read_text()
    assert Path("out/comparison.png").exists()
