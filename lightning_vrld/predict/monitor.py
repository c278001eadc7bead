"""Show chains in TensorBoard while they run, and each slice when it is done."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from lightning_vrld.core import Problem, Scan
from lightning_vrld.measurements import Task
from lightning_vrld.methods.chains import Group
from lightning_vrld.observer import Observer
from lightning_vrld.report.figures import panels, strip
from lightning_vrld.system.files import EVENTS_SUFFIX
from lightning_vrld.uncertainty.summary import SliceResult, psnr

WATCHED_SLICES = 8
"""Only the first slices get curves of their own, or a long run would bury the page in charts."""
LOOKS = 10


@contextmanager
def _optional() -> Iterator[None]:
    """Go on without the logs if the disk is full. The writer of results says so, if it matters."""
    with suppress(OSError):
        yield


class MonitorChains(Observer):
    """Writes events to `folder`, and for each further rank to a folder inside it."""

    def __init__(self, folder: Path, levels: int) -> None:
        self.folder, self.levels = folder, levels
        self._is_open = False
        self._behind: list[Future[None]] = []

    def on_run_start(self, rank: int) -> None:
        """Choose this rank's folder."""
        self.folder = self.folder / f"rank{rank}" if rank else self.folder

    def on_tasks(self, count: int) -> None:
        """Open the event file."""
        self.writer = SummaryWriter(str(self.folder), filename_suffix=EVENTS_SUFFIX)
        self._is_open = True

    @_optional()
    def on_level(self, task: Task, scan: Scan, problem: Problem, group: Group) -> None:
        """Log the first chain, a few times in its run."""
        level = group.chains.level
        due = level % max(1, self.levels // LOOKS) == 0
        if not due or group.numbers[0] != 0 or task.number >= WATCHED_SLICES:
            return
        x, tag = group.chains.position[:1], f"slice_{task.number}"
        image = scan.images(problem, x)[0].cpu()
        shown = (image - scan.offset) / (scan.unit * 2 / problem.gain)
        self.writer.add_image(f"chain/{tag}", shown.clamp(0, 1), level, dataformats="HW")
        self.writer.add_scalar(f"chain_residual/{tag}", scan.residuals(problem, x)[0], level)
        if scan.target is not None and scan.target.max() > scan.target.min():
            self.writer.add_scalar(f"chain_psnr/{tag}", psnr(image, scan.target), level)
        self.writer.flush()

    def on_slice_end(self, task: Task, result: SliceResult) -> None:
        """Log a finished slice, with its number as the step, while the next is sampled."""
        self._finish()
        self._behind = [ThreadPoolExecutor(1).submit(self._log, task, result)]

    def _finish(self) -> None:
        while self._behind:
            self._behind.pop().result()

    @_optional()
    def _log(self, task: Task, result: SliceResult) -> None:
        shown, step = panels(result.maps), task.number
        titles = ", ".join(panel.title for panel in shown)
        self.writer.add_image(f"reconstruction/{titles}", strip(shown), step, dataformats="HWC")
        for name in ("psnr", "ssim", "mse", "baseline_psnr", "spread_error", "residual"):
            if name in result.row:
                self.writer.add_scalar(f"metrics/{name}", result.row[name], step)
        self.writer.flush()

    @_optional()
    def on_run_end(self) -> None:
        """Close the event file."""
        self._finish()
        if self._is_open:
            self.writer.close()
