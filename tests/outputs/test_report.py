import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from lightning_vrld.evaluation.summary import SliceResult
from lightning_vrld.outputs import report, tables

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
HOSTILE = '=1+1</script><img src=x onerror="document.title=1">'

CLICKS = """<script>
const heading = [...document.querySelectorAll("th button")]
  .find((b) => b.textContent == "PSNR, dB");
heading.click();
heading.click();
const lines = document.querySelectorAll("tbody tr");
lines[0].click();
window.onload = () => document.body.replaceChildren(JSON.stringify({
  rows: lines.length,
  title: document.querySelector("#title").textContent,
  images: document.images.length,
  width: document.querySelector("#picture").naturalWidth,
  plot: document.querySelector("#coverage polyline").points.length,
}));
</script>"""


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_a_thousand_slices_sort_and_show_and_names_stay_text(head, tmp_path):
    image = head(256)
    maps = dict.fromkeys(("reconstruction", "baseline", "target"), image) | {"std": image / 50}
    one = report.preview(SliceResult(maps, {}), 1000, "FBP")
    usual = {"flags": "", "seconds": 1, "peak_memory_mb": 1, "coverage_50": 0.4, "coverage_90": 0.8}
    rows = [
        usual | {"name": HOSTILE if n == 500 else "a", "slice": n, "psnr": 200 - abs(n - 500) / 3}
        for n in range(1000)
    ]
    page = tmp_path / "report.html"
    report.write_report(page, tables.summary_of(rows, {}), [one | {"row": row} for row in rows])
    assert page.stat().st_size < 25e6
    assert not re.search(r"""(src|href)=["']?(https?:)?//""", page.read_text())

    page.write_text(page.read_text().replace("</body>", CLICKS + "</body>"))
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    command = [CHROMIUM, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}/c"]
    dom = subprocess.run([*command, page.as_uri()], capture_output=True, text=True, timeout=120)
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom.stdout, re.S)[1]))
    assert seen == {
        "rows": 1000,
        "title": f"{HOSTILE}, slice 500",
        "images": 1,
        "width": 640,
        "plot": 3,
    }


def test_a_name_never_becomes_a_spreadsheet_formula():
    tables.write_csv(
        Path("a.csv"), [{"name": "=1+1", "psnr": np.float64(-3).item()}], ["name", "psnr"]
    )
    assert Path("a.csv").read_text() == 'name,psnr\n"\'=1+1",-3.0\n'
