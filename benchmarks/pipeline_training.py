"""Train a tiny diffusers pipeline with diffusers' own scheduler, and none of our network code."""

from pathlib import Path

import torch
import torch.nn.functional as F
from diffusers import DDPMPipeline, DDPMScheduler, UNet2DModel
from torch.utils.data import DataLoader
from tqdm import tqdm

from lightning_vrld import TrainingDataModule
from lightning_vrld.system.hardware import has_fast_bfloat16
from lightning_vrld.train.muon import Muon

STEPS, BATCH = 10_000, 6


@torch.enable_grad()
def train(images: Path | None, folder: Path, steps: int = STEPS) -> None:
    """Teach a U-Net the noise under the default schedule, on images whose peak is scaled to 1."""
    torch.manual_seed(0)
    data = TrainingDataModule(images and str(images), 256, 64, cached_slices=3000, peak_quantile=1)
    scheduler = DDPMScheduler()
    unet = UNet2DModel(
        sample_size=256,
        in_channels=1,
        out_channels=1,
        block_out_channels=(16, 32, 64),
        layers_per_block=1,
        down_block_types=("DownBlock2D",) * 3,
        up_block_types=("UpBlock2D",) * 3,
        add_attention=False,
        norm_num_groups=4,
    ).to(memory_format=torch.channels_last)
    kernels = [w for w in unet.parameters() if w.ndim == 4 and min(w.shape[:2]) > 1]
    others = [w for w in unet.parameters() if not any(w is kernel for kernel in kernels)]
    optimiser = Muon(kernels, others, 2e-3)
    rate = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda step: min(1, (step + 1) / (0.02 * steps)) * (1 - step / steps)
    )
    for clean in tqdm(DataLoader(data.crops, BATCH, sampler=range(steps * BATCH)), mininterval=30):
        # Drawn evenly, six in seven would be above the noise at which reconstruction starts.
        times = (1000 * torch.rand(BATCH) ** 4).long()
        noise = torch.randn_like(clean)
        with torch.autocast("cpu", torch.bfloat16, has_fast_bfloat16(clean.device)):
            found = unet(scheduler.add_noise(clean, noise, times), times).sample
        optimiser.zero_grad()
        F.mse_loss(found.float(), noise).backward()
        optimiser.step()
        rate.step()
    DDPMPipeline(unet.to(memory_format=torch.contiguous_format), scheduler).save_pretrained(folder)
