"""`compare`: run several methods on the same measurements, and tabulate them."""

import itertools
import json
import logging
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

from lightning_vrld.cli import launch
from lightning_vrld.cli.scan_command import ScanCommand, traits
from lightning_vrld.config.files import dump_config
from lightning_vrld.errors import InputError, RunFailed, Stopped
from lightning_vrld.methods.table import build_method
from lightning_vrld.paper import comparison
from lightning_vrld.paper.comparison import variants
from lightning_vrld.predict.store import STATE, ResultStore
from lightning_vrld.priors.kinds import load_prior
from lightning_vrld.priors.protocol import NoPrior
from lightning_vrld.system import ranks
from lightning_vrld.system.files import fitted, write_text
from lightning_vrld.uncertainty.conformal import Calibration

log = logging.getLogger(__name__)


class Compare(ScanCommand):
    """Run several methods on the same measurements, and tabulate them."""

    name = "compare"
    products = ("methods", "table.csv", "table.md", "comparison.png", STATE)
    free = (*ScanCommand.free, "methods", "method_settings*")
    starts_ranks = False  # Each method's `predict` starts its own.

    def files(self) -> list[Path]:
        """List the tables, and each method's config. Its own run lists the rest."""
        tables = [self.output / name for name in ("table.csv", "table.md", "comparison.png")]
        return tables + list(self.configs.values())

    def execute(self) -> None:
        """Run the methods that are not yet done, and write the table and the figure."""
        shared = self.settings()
        chosen, changes = shared.pop("methods", None), shared.pop("method_settings", None)
        models = variants(chosen, shared["model"] | {"calibration": None}, changes or {})
        for model in models.values():  # A slip in the last method must not wait for the first.
            build_method(
                model["method"], {k: float(v) for k, v in model.get("options", {}).items()}
            )
        if self.is_idle:
            return
        if self.joined:
            shared["trainer"] |= launch.alone_on(self.trainer.strategy.root_device)
        self.configs = {label: self.output / "methods" / fitted(label, ".yaml") for label in models}
        folders = {label: config.with_suffix("") for label, config in self.configs.items()}

        def run(label: str) -> bool:
            changed = {"model": models[label], "output": str(folders[label])}
            return self._predict(shared | changed, folders[label])

        with self.claim_output():
            with ranks.in_step():  # Under a launcher, each rank takes whole methods.
                done = ranks.divided(run, list(models))
            stores = {
                label: ResultStore(folders[label], self.datamodule.tasks)
                for label in itertools.compress(models, done)
            }
            if not self.trainer.is_global_zero:
                return
            if stores:
                rows = comparison.write_tables(self.output, stores)
                comparison.save_comparison(self.output / "comparison.png", stores)
                log.info("\n%s", rows)
        if failed := [label for label in models if label not in stores]:
            raise RunFailed(
                f"{', '.join(failed)} failed, as printed above. The rest are tabulated."
            )

    def _named_files(self, model: dict[str, Any]) -> list[object]:
        """Sum up the files that a method's own settings name, as they may change under one name."""
        try:
            prior = self.model.network
            if model["prior"] != self.model.prior_name or isinstance(prior, NoPrior):
                prior = load_prior(model["prior"])
            path = model["calibration"]
            multiplier = path and Calibration.load(Path(path).expanduser()).multiplier
        except InputError:
            return []  # The method's own run will say what is wrong.
        return [prior.digest(), traits(prior), multiplier]

    def _predict(self, settings: dict[str, Any], folder: Path) -> bool:
        """Run `predict` in a process of its own, so that its peak memory is its own too."""
        config, summary = folder.with_name(f"{folder.name}.yaml"), folder / "summary.json"
        done = folder / STATE / "compared.json"
        model = json.dumps(
            [settings["model"], *self._named_files(settings["model"])], sort_keys=True
        )
        if summary.exists() and done.exists() and done.read_text() == model:
            log.info("%s is already done.", folder.name)
            return True
        log.info("Running %s.", folder.name)
        write_text(config, dump_config(settings))
        command = [sys.executable, "-m", "lightning_vrld", "predict", "--config", str(config)]
        with subprocess.Popen(command, env=launch.unlaunched()) as child:
            usual = signal.signal(signal.SIGTERM, lambda *_: child.terminate())
            status = child.wait()
            signal.signal(signal.SIGTERM, usual)
        if (number := abs(status) % 128) in (signal.SIGTERM, signal.SIGINT) and status != 2:
            raise Stopped(number)
        if status == 0:
            write_text(done, model)
        return status == 0
