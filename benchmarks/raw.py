"""How time and memory grow with a raw file, and whether a volume's slices show as stripes."""

import tempfile
from pathlib import Path

import h5py
import numpy as np
import torch
from torch import Tensor

from benchmarks.common import draw, preset
from benchmarks.scaling import cost_of
from lightning_vrld import MaskSettings, ScanDataModule
from lightning_vrld.core.grids import to_images, to_kspace
from lightning_vrld.io.embedded import embedded
from lightning_vrld.io.images import load_image
from lightning_vrld.mri import masks
from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.report.tables import markdown
from lightning_vrld.uncertainty.summary import psnr

HEADER = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding><encodedSpace>
<matrixSize><x>{}</x><y>{}</y><z>{}</z></matrixSize></encodedSpace></encoding></ismrmrdHeader>"""


def run(data: Path | None, output: Path, *parts: str) -> str:
    """Run `growth` and `stripes`, or the one named."""
    with tempfile.TemporaryDirectory() as name:
        tables = {"growth": _growth, "stripes": _stripes}
        return "\n".join(tables[part](Path(name), output) for part in parts or tables)


def _noisy(kspace: Tensor, level: float = 0.01) -> Tensor:
    random = torch.Generator().manual_seed(0)
    return kspace + level * torch.randn(kspace.shape, dtype=kspace.dtype, generator=random)


def _write(path: Path, kspace: Tensor, lines: list[int]) -> Path:
    """Write some lines of k-space (slices, coils, samples, lines, partitions) as ISMRMRD."""
    from ismrmrd.hdf5 import acquisition_dtype

    slices, coils, samples, _, partitions = kspace.shape
    with h5py.File(path, "w") as file:
        file["dataset/xml"] = [HEADER.format(*kspace.shape[2:]).encode()]
        records = np.zeros(slices * partitions * len(lines), acquisition_dtype)
        heads = records["head"]
        heads["active_channels"], heads["number_of_samples"] = coils, samples
        for row, (z, y, number) in enumerate(np.ndindex(partitions, len(lines), slices)):
            counters = heads["idx"][row]
            counters["kspace_encode_step_1"], counters["kspace_encode_step_2"] = lines[y], z
            counters["slice"] = number
            records["data"][row] = kspace[number, :, :, lines[y], z].numpy().ravel().view("f4")
            records["traj"][row] = np.zeros(0, "f4")
        file.create_dataset("dataset/data", data=records, chunks=(1,))
    return path


def _growth(folder: Path, output: Path) -> str:
    head = load_image(embedded("mri"), 0, 128)
    plane = to_kspace(birdcage_maps(16, (128, 128)) * head / head.max())
    lines = masks.draw(MaskSettings("equispaced", 3), (128, 128))[0].nonzero()[:, 0].tolist()

    def slices(count: int) -> Path:
        return _write(folder / "a.h5", _noisy(plane.expand(count, -1, -1, -1)[..., None]), lines)

    def volume(count: int) -> Tensor:
        return _noisy(to_kspace(plane[:, None].expand(-1, count, -1, -1), (1,)))

    def numpy(count: int) -> Path:
        np.save(
            folder / "a.npy",
            volume(count) * torch.isin(torch.arange(128), torch.tensor(lines))[:, None],
        )
        return folder / "a.npy"

    # The volumes' slices are not sampled, as that would only hide the reader's share.
    direct = {"model.method": "direct"}
    kinds = {
        "2-D ISMRMRD": (slices, 4, {}),
        "3-D ISMRMRD, `direct`": (
            lambda n: _write(folder / "a.h5", volume(n)[None], lines),
            16,
            direct,
        ),
        "3-D NumPy, `direct`": (numpy, 16, direct | {"data.axes": "ckhw"}),
    }
    rows = []
    for name, (write, count, own) in kinds.items():
        options = {
            "config": "kspace.yaml",
            "output": folder / "out",
            "overwrite": "true",
            "nifti": "true",
            **own,
        }
        few, many = (cost_of(options | {"data.path": write(n)}) for n in (count, 10 * count))
        ratios = [f"{many[key] / few[key]:.2f}" for key in ("wall", "busy", "memory")]
        rows.append([name, f"{count} and {10 * count}", *ratios, few["memory"]])
    return markdown(["File", "Slices", "Time", "After start-up", "Memory", "MB, smaller"], rows)


def _stripes(folder: Path, output: Path) -> str:
    """Reconstruct a head that shrinks to nothing at both ends, as a volume and as lone slices."""
    sides = 64 * np.sqrt((1 - np.linspace(-1.15, 1.15, 40) ** 2).clip(0))
    truth = torch.zeros(40, 64, 64)
    for image, side in zip(truth, (2 * round(side / 2) for side in sides), strict=True):
        if side:
            image[32 - side // 2 :, 32 - side // 2 :][:side, :side] = load_image(
                embedded("mri"), 0, side
            )
    hybrid = _noisy(to_kspace(birdcage_maps(8, (64, 64))[:, None] * truth / truth.max()), 0.02)
    np.save(folder / "volume.npy", to_kspace(hybrid, (1,)))
    np.save(folder / "slices.npy", hybrid)
    target, rows = to_images(hybrid).norm(dim=0), []
    shown = {"Target": target[:, 32]}
    for label, name, axes in (("Slice by slice", "slices", "cshw"), ("Ours", "volume", "ckhw")):
        mask = MaskSettings("equispaced", 3, 0.16)
        tasks = ScanDataModule("kspace", str(folder / f"{name}.npy"), axes=axes, mask=mask).tasks
        results = [preset("kspace").predict_step(task).maps["reconstruction"] for task in tasks]
        found = torch.from_numpy(np.stack(results))
        # A stripe is a slice whose mean error is not its neighbours'.
        stripes = (found - target).mean((1, 2)).diff().std() / 2**0.5 / target.max()
        rows.append([label, psnr(found.flatten(0, 1), target.flatten(0, 1)), 100 * float(stripes)])
        shown[label] = found[:, 32]
    draw({key: image.sqrt() for key, image in shown.items()}, output / "stripes.png")
    return markdown(["Reconstructed", "PSNR, dB", "Stripes, % of the peak"], rows)
