"""`predict`: reconstruct scans."""

import logging
from collections.abc import Sequence
from typing import Any

from lightning.pytorch import Callback, Trainer

from lightning_vrld.callbacks.monitor import MonitorChains
from lightning_vrld.callbacks.progress import ChainProgress
from lightning_vrld.callbacks.snapshots import SnapshotChains
from lightning_vrld.callbacks.stopping import StopRequest
from lightning_vrld.callbacks.writer import ResultWriter
from lightning_vrld.data.splits import person
from lightning_vrld.evaluation.conformal import pseudonym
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
        *("metrics.csv", "summary.json", "report.html"),
    )
    free: Sequence[str] = (*ScanCommand.free, "nifti")

    def instantiate_trainer(self, callbacks: Sequence[Callback] = (), **kwargs: Any) -> Trainer:
        """Add the writers and observers."""
        self.store = ResultStore(self.output, self.datamodule.tasks, self.model.version)
        stop = StopRequest(self.output / STATE / "stop")
        self.writer = ResultWriter(self.store, stop)
        own = [self.writer, SnapshotChains(self.store, stop), stop]
        if self.config.trainer.logger is not False:
            own.append(MonitorChains(self.output / "tensorboard"))
        if self.config.trainer.enable_progress_bar is not False:
            own.append(ChainProgress())
        kwargs |= {"logger": False, "enable_progress_bar": False, "inference_mode": False}
        return super().instantiate_trainer(own, **kwargs)

    def execute(self) -> None:
        """Do the slices that are not yet done, and on the first rank write the tables."""
        with self.claim_output():
            if self.trainer.is_global_zero:
                self._warn_of_calibration_people()
            self.trainer.predict(self.model, datamodule=self.datamodule, return_predictions=False)
            if self.trainer.is_global_zero:
                self.writer.raise_if_cut_short()
                self.finish()

    def finish(self) -> None:
        """Write what needs every slice."""
        store, output = self.store, self.output
        for name in store.volumes:
            store.assemble(name, even_if_incomplete=True)
        if self.config.nifti:
            results = [(store.volume_path(name), own[0]) for name, own in store.volumes.items()]
            export_nifti(
                [(path, task) for path, task in results if path.exists()], output / "nifti"
            )
        previews = [
            report.preview(result, len(store.tasks), task.baseline)
            for task, result in store.load_all()
        ]
        rows = [preview["row"] for preview in previews]
        summary = tables.summary_of(rows, self.writer.failures)
        if rows:
            tables.write_csv(output / "metrics.csv", rows)
            report.write_report(output / "report.html", summary, previews)
            tables.write_json(output / "summary.json", summary)
            log.info("%s Open %s.", _in_words(summary), output / "report.html")
        self.writer.raise_if_failed()

    def _warn_of_calibration_people(self) -> None:
        known = self.model.calibration.held_out_coverage if self.model.calibration else {}
        if any(pseudonym(person(task.reader)) in known for task in self.datamodule.tasks):
            log.warning(
                "Warning: some of these people were calibrated on, which flatters coverage."
            )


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
