"""Show denoised validation slices in TensorBoard."""

from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger


class LogDenoisedSlices(Callback):
    """Logs a few slices: noisy above, denoised below, a column a noise level, then the original."""

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        """Log the first three slices."""
        if batch_idx >= 3 or not isinstance(trainer.logger, TensorBoardLogger):
            return
        rows = [torch.cat([*outputs[row], outputs["clean"]], -1) for row in ("noisy", "denoised")]
        grid = torch.cat(rows, -2).float()
        picture = (grid[0] + 1) / 2 if len(grid) == 1 else grid.norm(dim=0) / 2
        trainer.logger.experiment.add_image(
            f"denoised/slice_{batch_idx}",
            picture.clamp(0, 1),
            trainer.global_step,
            dataformats="HW",
        )
