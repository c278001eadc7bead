"""Show denoised validation slices in TensorBoard."""

from typing import Any

import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import TensorBoardLogger


class LogDenoisedSlices(Callback):
    """Logs a few slices: noisy above, denoised below, a column a noise level, then the original."""

    def on_validation_batch_end(self, *arguments: Any, **_: Any) -> None:
        """Log the first three slices."""
        trainer, _module, outputs, _batch, batch_idx = arguments[:5]
        if batch_idx >= 3 or not isinstance(trainer.logger, TensorBoardLogger):
            return
        rows = [torch.cat([*outputs[row], outputs["clean"]], -1) for row in ("noisy", "denoised")]
        grid = torch.cat(rows, -2).float()
        picture = (grid[0] + 1) / 2 if len(grid) == 1 else grid.norm(dim=0) / 2
        tag, step = f"denoised/slice_{batch_idx}", trainer.global_step
        trainer.logger.experiment.add_image(tag, picture.clamp(0, 1), step, dataformats="HW")
