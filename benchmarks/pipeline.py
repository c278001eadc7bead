"""Priors beside the bundled ones: a diffusers pipeline through the loader, and a fine-tuned one."""

from pathlib import Path
from statistics import fmean

import torch
from diffusers import DDPMPipeline, DDPMScheduler

from benchmarks.common import command, first_slices, module, summary_of, tuned_tv
from benchmarks.pipeline_training import train
from lightning_vrld import MaskSettings, PosteriorSamplingModule, ScanDataModule, load_prior
from lightning_vrld.measurements import Task
from lightning_vrld.report.tables import markdown
from lightning_vrld.system.seeding import generator
from lightning_vrld.uncertainty.summary import psnr

PEOPLE = 6
HUB = "google/ddpm-cifar10-32"
MEASURED = ("brain_8coil_full.cfl", "head_1coil.mat", "abdomen_4coil.npy")
HEADINGS = ["Scans", "Prior", "PSNR, dB", "`std` / error", "90% cover"]


def run(data: Path | None, output: Path, *only: str) -> str:
    """Run all, or `only` `diffusers`, `hub` or `tuning`. Priors in `output` are used again."""
    assert data is not None, "This part needs --data."
    parts = {"diffusers": _diffusers, "hub": _hub, "tuning": _fine_tuning}
    return markdown(HEADINGS, [row for part in only or parts for row in parts[part](data, output)])


def _diffusers(data: Path, output: Path) -> list[list[str]]:
    folder = output / "pipeline"
    if not folder.exists():
        train(data / "brain/train", folder)
    priors = {"The pipeline": str(folder), "`brain`": "brain"}
    simulated = first_slices(data / "brain/test", "mri", 256)[:PEOPLE]
    rows = _rows("`brain/test`, 8x radial", simulated, priors)
    rows.append([rows[0][0], "TV, tuned on each", f"{fmean(map(_tv, simulated)):.2f}", "", ""])
    for name in MEASURED:
        mask = MaskSettings("equispaced", 4)
        tasks = ScanDataModule("kspace", str(data / "kspace" / name), mask=mask).tasks
        rows += _rows(f"`{name}`, 4x", tasks, priors)
    return rows


def _hub(data: Path, output: Path) -> list[list[str]]:
    """Check a published colour pipeline against its own scheduler, and scan with it."""
    pipeline, prior = DDPMPipeline.from_pretrained(HUB), load_prior(HUB)
    scheduler = DDPMScheduler.from_config(pipeline.scheduler.config, clip_sample=False)
    tasks = first_slices(data / "brain/test", "mri", 48, coils=8, mask=MaskSettings("radial", 4))
    image, seen = tasks[0].scan().target, []
    assert image is not None
    prior.unet.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    clean = (2 * image / image.max() - 1)[None, None]
    for step in (10, 100, 400):
        sigma = float((1 / scheduler.alphas_cumprod[step] - 1) / 3) ** 0.5
        ours = prior(clean + sigma * torch.randn(clean.shape, generator=generator(step)), sigma)
        theirs = scheduler.step(pipeline.unet(seen[-1], step).sample, step, seen[-1])
        gap = (ours - theirs.pred_original_sample.mean(1)).norm() / (ours - clean).norm()
        print(f"At step {step}, it differs from its scheduler by {gap:.1e} of its error.")
    priors = {f"`{HUB}`": HUB, "`brain`": "brain"}
    return _rows("`brain/test` at 48 pixels, 4x radial", tasks[:3], priors)


def _fine_tuning(data: Path, output: Path) -> list[list[str]]:
    folder, images = output / "fine_tuned", data / "body_mri"
    command("fit", "--config=score_fine_tune.yaml", f"--data.path={images}", f"--output={folder}")
    priors = {"`brain`": "brain", "`brain`, fine-tuned": str(folder)}
    return _rows("`body_mri/test`, 8x radial", first_slices(images / "test", "mri", 256), priors)


def _rows(label: str, tasks: list[Task], priors: dict[str, str]) -> list[list[str]]:
    rows = []
    for name, prior in priors.items():
        own = summary_of(PosteriorSamplingModule(prior), tasks)
        scores = [f"{own[key]:.2f}" for key in ("psnr", "spread_error")]
        rows.append([label, name, *scores, f"{own['coverage_90']:.1%}"])
    return [*rows, [label, "Zero-filled", f"{own['baseline_psnr']:.2f}", "", ""]]


def _tv(task: Task) -> float:
    scan = task.scan()
    target = scan.target
    assert target is not None
    return psnr(tuned_tv(module("brain"), scan, lambda image: -psnr(image, target))[1], target)
