"""`predict`: reconstruct scans."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer

from lightning_vrld.callbacks.monitor import MonitorChains
from lightning_vrld.callbacks.progress import ChainProgress
from lightning_vrld.callbacks.snapshots import SnapshotChains
from lightning_vrld.callbacks.stopping import StopRequest
from lightning_vrld.callbacks.writer import ResultWriter
from lightning_vrld.outputs import report, tables
from lightning_vrld.outputs.export import export_nifti
from lightning_vrld.outputs.store import STATE, ResultStore
from lightning_vrld.shell.scan_command import ScanCommand

log = logging.getLogger(__name__)


class Predict(ScanCommand):
    """Reconstruct scans, with a standard deviation for each pixel."""

    name = "predict"
    products: Sequence[str] = (
        *("reconstructions", "incomplete", "figures", "nifti", "tensorboard", STATE),
        *report.FILES,
    )
    free: Sequence[str] = (*ScanCommand.free, "nifti")

    def instantiate_trainer(self, callbacks: Sequence[Callback] = (), **kwargs: Any) -> Trainer:
        """Add the writers and observers."""
        self.store = ResultStore(self.output, self.datamodule.tasks)
        stop = StopRequest(self.output / STATE / "stop")
        self.writer = ResultWriter(self.store, stop)
        observers = [self.writer, SnapshotChains(self.store, stop), stop]
        if self.config.trainer.logger is not False:
            observers.append(MonitorChains(self.output / "tensorboard"))
        if self.config.trainer.enable_progress_bar is not False:
            observers.append(ChainProgress())
        kwargs |= {"logger": False, "enable_progress_bar": False, "inference_mode": False}
        return super().instantiate_trainer(observers, **kwargs)

    def files(self) -> list[Path]:
        """List the results, figures and tables. NIfTI files are listed when they are exported."""
        return self.store.files() + [self.output / name for name in report.FILES]

    def unlike_their_results(self) -> list[str]:
        """See from one finished slice of each file that its lengths and its grid are as before."""
        changed = []
        for name in self.store.volumes if self.datamodule.modality.is_measured else ():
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
            if self.trainer.is_global_zero:
                self._warn_of_calibration_scans()
            self.trainer.predict(self.model, datamodule=self.datamodule, return_predictions=False)
            if self.trainer.is_global_zero:
                self.writer.raise_if_cut_short()
                self.finish()

    def finish(self) -> None:
        """Write what needs every slice."""
        store, output = self.store, self.output
        for name in store.volumes:
            store.assemble(name, even_if_incomplete=True)
        self._export()
        previews = [
            report.preview(result, len(store.tasks), task.baseline)
            for task, result in store.load_all()
        ]
        rows = [preview["row"] for preview in previews]
        summary = tables.summary_of(rows, self.writer.failures)
        if rows:
            report.write_all(output, summary, previews)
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
