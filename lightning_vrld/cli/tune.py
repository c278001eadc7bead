"""`tune`: search for a method's best options, on validation scans."""

import logging
from pathlib import Path

import torch

from lightning_vrld.cli.scan_command import ScanCommand
from lightning_vrld.config.files import dump_config
from lightning_vrld.config.keywords import flatten, nest
from lightning_vrld.errors import require, require_positive
from lightning_vrld.measurements import share
from lightning_vrld.paper.tuning import STEPS, Objective, Row, chosen, has_converged, search
from lightning_vrld.predict.store import STATE
from lightning_vrld.report.tables import write_csv
from lightning_vrld.system import ranks
from lightning_vrld.system.files import write_text

log = logging.getLogger(__name__)


class Tune(ScanCommand):
    """Search for a method's best options, on validation scans."""

    name = "tune"
    products = ("study.db", "trials.csv", "tuned.yaml", STATE)
    free = (*ScanCommand.free, "trials")

    def files(self) -> list[Path]:
        """List the tables, and the study with the journal that a kill may leave."""
        names = ("study.db", "study.db-journal", "trials.csv", "tuned.yaml")
        return [self.output / name for name in names]

    def execute(self) -> None:
        """Run the trials that are not yet done, with the scans shared between ranks."""
        model, tasks = self.model, self.datamodule.tasks
        require_positive("--", trials=self.config.trials)
        if self.is_idle:
            return
        with ranks.in_step():
            shared = [task for task in share(tasks, *ranks.place()) if not task.member]
            scans = [task.scan() for task in shared]
            scans = [scan for scan in scans if "empty" not in scan.flags]
            targets = ranks.pooled([scan.target is not None for scan in scans])
            require(
                targets and all(targets),
                "data.path must hold scans with targets: images, or full k-space with data.mask "
                "set.",
            )
        model.to(self.trainer.strategy.root_device)  # type: ignore[attr-defined]
        with self.claim_output(), ranks.in_step(), torch.no_grad():
            given = (model.method_name, model.method, model.likelihood, model.chains)
            objective = Objective(*given, scans, model.normalise, model.pairs)
            rows = search(
                objective, self.output / "study.db", self.config.trials, self.config.seed_everything
            )
            if self.trainer.is_global_zero:
                self._write(rows)

    def _write(self, rows: list[Row]) -> None:
        columns = list(dict.fromkeys(key for row in rows for key in row))
        write_csv(self.output / "trials.csv", rows, columns)
        best, method = chosen(rows), self.model.method
        if method.stops_anywhere and not has_converged(best[STEPS], method.length):
            log.warning(
                "Warning: the chosen trial may not have converged in %d steps. Raise %s.",
                method.length,
                STEPS,
            )
        self._write_best(best)

    def _write_best(self, best: Row) -> None:
        found = {name: value for name, value in best.items() if name.startswith("model.")}
        settings = self.settings()
        del settings["output"], settings["trials"], settings["data"]["max_slices"]
        path = self.output / "tuned.yaml"
        write_text(path, dump_config(nest(flatten(settings) | found)))
        log.info("Chose a trial of %.2f dB. Use it with: predict --config %s", best["psnr"], path)
