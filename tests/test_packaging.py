import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

from tests.builders import ROOT


def test_a_wheel_carries_the_presets_and_priors_and_runs_elsewhere(tmp_path):
    build = [
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "--target=wheel",
        f"--directory={tmp_path}",
    ]
    subprocess.run(build, cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall("site")
        assert "lightning_vrld/_bundled/checkpoints/ct.safetensors" in wheel.namelist()
    predict = ["predict", "--config=mri.yaml", "--data.image_size=24", "--model.options.calls=3"]
    environment = {**os.environ, "PYTHONPATH": "site"}
    subprocess.run([sys.executable, "-m", "lightning_vrld", *predict], env=environment, check=True)
    assert json.loads(Path("runs/predict/summary.json").read_text())["slices"] == 1
