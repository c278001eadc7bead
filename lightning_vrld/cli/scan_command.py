"""What the commands that reconstruct scans share."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from lightning_vrld.cli.command import Command
from lightning_vrld.cli.folder import (
    Checksums,
    changed_inputs,
    holds_work,
    record_inputs,
    require_unchanged,
)
from lightning_vrld.cli.manifest import TOTALS
from lightning_vrld.config.files import has_earlier_sampler
from lightning_vrld.errors import require
from lightning_vrld.io.reader import field_sums
from lightning_vrld.measurements import share
from lightning_vrld.predict.scans import Scans
from lightning_vrld.predict.store import STATE
from lightning_vrld.priors.protocol import NoPrior, Prior
from lightning_vrld.reconstructor import Reconstructor
from lightning_vrld.report.tables import write_json
from lightning_vrld.system import ranks


def traits(prior: Prior) -> dict[str, str]:
    """Sum up the description that is stored with a prior's weights, which its digest leaves out."""
    spec = getattr(prior, "spec", None)
    return field_sums(spec) if spec else {}


class ScanCommand(Command):
    """A command that reconstructs scans."""

    # Paths may change, since what they lead to is compared instead.
    free: Sequence[str] = ("data.path", "model.prior", "model.runtime.[!b]*")
    model: Reconstructor
    datamodule: Scans
    checksums: Checksums
    """For each slice's label, a checksum of each thing that its file says of it."""

    def classes(self) -> tuple[type, type]:
        """Return the Lightning classes, or else the plain ones that they extend."""
        if not self.has_trainer:
            return Reconstructor, Scans
        from lightning_vrld import PosteriorSamplingModule, ScanDataModule

        return PosteriorSamplingModule, ScanDataModule

    def instantiate_classes(self) -> None:
        """Settle the model's defaults, now that the kind of scan is known."""
        super().instantiate_classes()
        self.model.suit(self.datamodule.first.name)

    @property
    def is_migrated(self) -> bool:
        """Whether this run continues one that an earlier sampler began."""
        return bool(self.stored_settings()) and has_earlier_sampler(self.output / "config.yaml")

    def implied_settings(self) -> dict[str, Any]:
        """Keep the settings of a run that was begun under other presets, but not its layout."""
        stored = self.stored_settings() if self.is_migrated else {}
        return {key: value for key, value in stored.items() if key not in ("trainer", "output")}

    def settings(self) -> dict[str, Any]:
        """Spell out what was unset, so that a saved config outlives changes of default."""
        settings, model = super().settings(), self.model
        settings["model"] |= {
            "prior": model.prior_name,
            "chains": model.chains_asked,
            "options": dict(vars(model.method)),
            "pairs": model.pairs,
            "holdout": model.holds_out(self.datamodule.first),
            "explore": model.explore,
        }
        settings["data"]["mask"]["kind"] = self.datamodule.first.options.mask.kind
        sinogram = settings["data"]["sinogram"]
        sinogram["level_air"] = sinogram["level_air"] is not False
        return settings

    def inputs(self) -> Iterator[Path]:
        """Yield the scans' files."""
        yield from self.datamodule.inputs

    def check_settings(self) -> None:
        """See that the model suits the data, and that no input lies in the way."""
        self.model.check(self.datamodule.first)
        self.model.scratch = self.output / STATE
        products = [(self.output / name).resolve() for name in self.products]
        for path in self.datamodule.inputs:
            inside = any(path.resolve().is_relative_to(product) for product in products)
            require(
                not inside, f"The input {path} lies among the outputs. Choose another --output."
            )
        # Each rank has already read these slices, to check them.
        tasks = share(self.datamodule.tasks, *ranks.place())
        sums = [(task.label, task.measurement.checksums(task.index)) for task in tasks]
        self.checksums = dict(ranks.pooled(sums))

    def check_earlier_run(self) -> None:
        """Refuse to continue a run on other inputs, and record these."""
        calibration = self.model.calibration
        totals: dict[str, Any] = {
            "model.prior": self.model.network.digest(),
            "model.calibration": calibration and calibration.multiplier,
            **self.datamodule.checksums,
        }
        fields = dict(self.checksums)
        ignored = ["model.calibration"] if self.is_migrated and not calibration else []
        if isinstance(self.model.network, NoPrior):
            ignored.append("model.prior")
        else:
            fields["model.prior"] = traits(self.model.network)
        if holds_work(self.output):
            changed_totals = _changed_totals(self.output / TOTALS, totals)
            require_unchanged(self.output, [key for key in changed_totals if key not in ignored])
            changed = changed_inputs(self.output, fields)
            require_unchanged(
                self.output, self.unlike_their_results() if changed is None else changed
            )
        write_json(self.output / TOTALS, totals)
        record_inputs(self.output, fields)

    def unlike_their_results(self) -> list[str]:
        """Name the inputs that have changed, for an old run that recorded only their values."""
        return []


def _changed_totals(record: Path, now: dict[str, Any]) -> list[str]:
    before = json.loads(record.read_bytes()) if record.exists() else now
    changed = [key for key in before | now if before.get(key) != now.get(key)]
    if not changed and list(before) != list(now):
        return ["the order of data.path"]
    return changed
