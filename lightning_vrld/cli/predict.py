"""`predict`: reconstruct scans."""

import logging
import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lightning_vrld.cli.scan_command import ScanCommand
from lightning_vrld.observer import Observer, Progress
from lightning_vrld.predict.export import export_nifti
from lightning_vrld.predict.monitor import MonitorChains
from lightning_vrld.predict.store import STATE, ResultStore
from lightning_vrld.predict.writer import ResultWriter, SnapshotChains
from lightning_vrld.report import html, tables
from lightning_vrld.system.hardware import usable_device
from lightning_vrld.system.process import LAUNCHERS, Stop

if TYPE_CHECKING:
    from lightning.pytorch import Callback, Trainer

log = logging.getLogger(__name__)


class Predict(ScanCommand):
    """Reconstruct scans, with a standard deviation for each pixel."""

    name = "predict"
    products: Sequence[str] = (
        *("reconstructions", "incomplete", "figures", "nifti", "tensorboard", STATE),
        *html.FILES,
    )
    free: Sequence[str] = (*ScanCommand.free, "nifti")

    def needs_trainer(self) -> bool:
        """Do without one for the zero-filled or FBP image, unless ranks are asked for."""
        given = {name: value for _, name, value in self.arguments}
        is_launched = any(name.startswith(LAUNCHERS) for name in os.environ)
        is_asked = any(name.startswith(("trainer", "print_config")) for name in given)
        return is_launched or is_asked or given.get("model.method") != "direct"

    def instantiate_trainer(self, callbacks: Sequence["Callback"] = (), **kwargs: Any) -> "Trainer":
        """Add the observers."""
        from lightning_vrld.predict.module import Observing
        from lightning_vrld.system.stopping import StopRequest

        stop, given = StopRequest(self.output / STATE / "stop"), self.config.trainer
        observers = self._observers(
            stop, given.logger is not False, given.enable_progress_bar is not False
        )
        kwargs |= {"logger": False, "enable_progress_bar": False, "inference_mode": False}
        return super().instantiate_trainer([Observing(*observers), stop], **kwargs)

    def _observers(self, stop: Stop, logs: bool = True, shows_bar: bool = True) -> list[Observer]:
        seconds = self.model.runtime.snapshot_seconds
        self.writer = ResultWriter(self.datamodule, self.store, stop)
        observers = [self.writer, SnapshotChains(self.store, stop, seconds)]
        if logs:
            observers.append(MonitorChains(self.output / "tensorboard", self.model.method.length))
        return [*observers, Progress()] if shows_bar else observers

    @cached_property
    def store(self) -> ResultStore:
        """Where the results go."""
        return ResultStore(self.output, self.datamodule.tasks)

    def files(self) -> list[Path]:
        """List the results, figures and tables. NIfTI files are listed when they are exported."""
        return self.store.files() + [self.output / name for name in html.FILES]

    def unlike_their_results(self) -> list[str]:
        """See from one finished slice of each file that its lengths and its grid are as before."""
        changed = []
        for name in self.store.volumes if self.datamodule.first.is_measured else ():
            for task, result in self.store.load(name):
                if (before := result.maps["baseline"]).any():
                    scan = task.scan()
                    now = scan.output(scan.guess).numpy()
                    # Only the scale counts: a later release may well draw a better baseline.
                    ratio = np.linalg.norm(now.astype(float)) / np.linalg.norm(before.astype(float))
                    if now.shape != before.shape or abs(ratio - 1) > 0.05:
                        changed.append(f"{task.label}: its scale or size")
                    break
        return changed

    def execute(self) -> None:
        """Do the slices that are not yet done, and on the first rank write the tables."""
        with self.claim_output():
            if self.is_first:
                self._warn_of_calibration_scans()
            if self.has_trainer:
                classes: Any = {"model": self.model, "datamodule": self.datamodule}
                self.trainer.predict(**classes, return_predictions=False)
            else:
                self._predict_alone()
            if self.is_first:
                self.writer.raise_if_cut_short()
                self.finish()

    def _predict_alone(self) -> None:
        observers, self.model.device = self._observers(Stop()), usable_device()
        for observer in observers:
            observer.on_run_start(rank=0)
        for _ in self.model.run(self.datamodule.waiting(0, 1), observers):
            pass  # The writer has stored it.

    def finish(self) -> None:
        """Write what needs every slice."""
        store, output = self.store, self.output
        for name in store.volumes:
            store.assemble(name, even_if_incomplete=True)
        self._export()
        previews = [
            html.preview(result, len(store.tasks), task.measurement.baseline)
            for task, result in store.load_all()
        ]
        rows = [preview["row"] for preview in previews]
        summary = tables.summary_of(rows, self.writer.failures)
        if rows:
            html.write_all(output, summary, previews)
            log.info("%s Open %s.", _in_words(summary), output / "report.html")
        self.writer.raise_if_failed()

    def _export(self) -> None:
        """Write NIfTI. Earlier exports are renewed unasked, as the inputs may now lie elsewhere."""
        store, folder = self.store, self.output / "nifti"
        earlier = self.manifest.within(folder)
        if self.config.nifti or any(path.exists() for path in earlier):
            results = [(store.volume_path(name), tasks[0]) for name, tasks in store.volumes.items()]
            whole = [(path, task) for path, task in results if path.exists()]
            self.manifest.delete(earlier - export_nifti(whole, folder, self.manifest.add))

    def _warn_of_calibration_scans(self) -> None:
        known = set(self.model.calibration.slices if self.model.calibration else ())
        if any(sums.get("values") in known for sums in self.checksums.values()):
            log.warning("Warning: some of these scans were calibrated on, which flatters coverage.")


def _in_words(summary: dict[str, Any]) -> str:
    words = (
        f"{summary['slices']} slice{'s' * (summary['slices'] != 1)} in {summary['seconds']:.0f} s"
    )
    if summary["psnr"] is not None:
        words += f", PSNR {summary['psnr']:.2f} dB (baseline {summary['baseline_psnr']:.2f})"
    if summary["spread_error"] is not None:
        words += f", std/error {summary['spread_error']:.2f}"
    if summary["residual"] is not None:
        words += f", residual {summary['residual']:.2f} times the noise"
    return f"{words}."
