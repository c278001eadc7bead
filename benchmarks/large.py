"""A fan-beam slice of 2DeteCT's size: the memory of a run, and the projector beside ASTRA's."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.projector import Projector
from lightning_vrld.outputs.tables import markdown
from lightning_vrld.readers.detect import PIXEL, SOURCE_DETECTOR, SOURCE_ORIGIN
from tests.builders import ellipse_image, write_2detect


def run(data: Path | None, output: Path) -> str:
    """Run two levels of the default pair: memory does not grow with the levels."""
    with tempfile.TemporaryDirectory() as name:
        write_2detect(Path(name), Path(name), 4600, views=720)
        options = [f"--data.path={name}", "--model.options.calls=2", "--model.options.steps=8"]
        options.append("--model.prior=ct")
        command = [sys.executable, "-m", "lightning_vrld", "predict", "--config=sinogram.yaml"]
        subprocess.run([*command, *options, f"--output={name}/out"], check=True)
        summary = json.loads(Path(name, "out/summary.json").read_text())
    rows = [["Peak memory, MB", summary["peak_memory_mb"]], ["Gap from ASTRA", _gap_from_astra()]]
    return markdown(["1024x1024, 720 views", "Value"], rows)


def _gap_from_astra() -> str:
    try:
        import astra
    except ImportError:
        return "needs astra-toolbox"
    image, angles = ellipse_image(1024), np.radians(np.arange(0, 360, 7.0))
    near, far, element = SOURCE_ORIGIN / PIXEL, SOURCE_DETECTOR / PIXEL, 2 * 0.0748 / PIXEL
    rays = astra.create_proj_geom("fanflat", element, 956, angles, near, far - near)
    projector = astra.create_projector("line_fanflat", rays, astra.create_vol_geom(1024, 1024))
    theirs = torch.from_numpy(astra.create_sino(image, projector)[1])
    geometry = Geometry((1024, 1024), tuple(angles), 956, element * near / far, source=near)
    ours = Projector(geometry).forward(torch.from_numpy(image)[None, None])[0]
    return f"{(ours - theirs).norm() / theirs.norm():.2%}"
