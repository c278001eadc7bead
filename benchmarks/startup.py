"""How long the zero-filled or FBP image of a small file takes, beside importing torch."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
from skimage.data import shepp_logan_phantom
from skimage.transform import radon, resize

from benchmarks.common import milliseconds
from lightning_vrld.report.tables import markdown


def run(data: Path | None, output: Path) -> str:
    """Time whole processes, in turns."""
    image = resize(shepp_logan_phantom(), (128, 128))
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(image)))
    scans = {"kspace": kspace, "sinogram": radon(image / 20, np.arange(0, 180, 3)).T}
    commands = {'`python -c "import torch"`': ["-c", "import torch"]}
    for kind, values in scans.items():
        np.save(path := output / f"{kind}.npy", values)
        commands[f"`{kind}.yaml`"] = [
            *("-m", "lightning_vrld", "predict", f"--config={kind}.yaml", "--model.method=direct"),
            *(f"--data.path={path}", "--data.sinogram.arc=180"),
            *(f"--output={output / 'startup'}", "--overwrite"),
        ]
    start = partial(subprocess.run, check=True, capture_output=True)
    jobs = (partial(start, [sys.executable, *arguments]) for arguments in commands.values())
    times = milliseconds(*jobs, rounds=5)
    rows = [[name, ms / 1000, ms / times[0]] for name, ms in zip(commands, times, strict=True)]
    return markdown(["Command", "Seconds", "Times as long"], rows)
