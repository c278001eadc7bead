"""`tune`: search for a method's best options, on validation scans."""

import logging
from collections.abc import Sequence

import torch

from lightning_vrld.commands.configs import dump_config
from lightning_vrld.commands.scans import ScanCommand
from lightning_vrld.errors import require, require_positive
from lightning_vrld.files import write_text
from lightning_vrld.nesting import flatten, nest
from lightning_vrld.outputs.store import STATE
from lightning_vrld.outputs.tables import write_csv
from lightning_vrld.reconstruction.tuning import Objective, search

log = logging.getLogger(__name__)


class Tune(ScanCommand):
    """Search for a method's best options, on validation scans."""

    name = "tune"
    products = ("study.db", "trials.csv", "tuned.yaml", STATE)
    free = (*ScanCommand.free, "trials")

    def tune(self) -> None:
        """Run the trials that are not yet done, and write the best one's config."""
        model, tasks = self.model, self.datamodule.tasks
        require_positive("--", trials=self.config.trials)
        require(self.trainer.world_size == 1, "`tune` runs on one device. Set --trainer.devices 1.")
        scans = [
            scan
            for task in tasks
            if "empty" not in (scan := task.scan(version=model.version)).flags
        ]
        require(
            scans and all(scan.target is not None for scan in scans),
            "data.path must hold scans with targets: images, or full k-space with data.mask set.",
        )
        model.to(self.trainer.strategy.root_device)
        with self.claim_output(), torch.no_grad():
            chosen = (model.method_name, model.method, model.likelihood, model.chains)
            objective = Objective(*chosen, scans, model.pose, model.pairs)
            rows = search(
                objective, self.output / "study.db", self.config.trials, self.config.seed_everything
            )
            write_csv(
                self.output / "trials.csv",
                rows,
                list(dict.fromkeys(k for row in rows for k in row)),
            )
            scored = [row for row in rows if row["psnr"] is not None]
            require(
                scored, "Every trial diverged. Raise --trials, or lower the step in the config."
            )
            self._write_best(max(scored, key=lambda row: row["psnr"]))

    def _write_best(self, best: dict[str, float]) -> None:
        found = {name: value for name, value in best.items() if name.startswith("model.")}
        settings = self.settings()
        del settings["output"], settings["trials"], settings["data"]["max_slices"]
        path = self.output / "tuned.yaml"
        write_text(path, dump_config(nest(flatten(settings) | found)))
        log.info("Best PSNR %.2f dB. Use it with: predict --config %s", best["psnr"], path)


def run(arguments: Sequence[str]) -> None:
    """Tune, continuing the search in the output folder if there is one."""
    Tune(arguments).tune()
