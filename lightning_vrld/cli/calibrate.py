"""`calibrate`: reconstruct validation scans, and fit intervals to their errors."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from lightning_vrld.cli.predict import Predict
from lightning_vrld.errors import require
from lightning_vrld.train.splits import subject
from lightning_vrld.uncertainty.conformal import fit_calibration
from lightning_vrld.uncertainty.error_bar import Image

log = logging.getLogger(__name__)


class Calibrate(Predict):
    """Fit intervals with a stated coverage, on validation scans."""

    name = "calibrate"
    products = (*Predict.products, "calibration.json")
    free = (*Predict.free, "level")

    def files(self) -> list[Path]:
        """Add the calibration."""
        return [*super().files(), self.output / "calibration.json"]

    def execute(self) -> None:
        """Check that calibration is possible before spending any time on it."""
        tasks = self.datamodule.tasks
        require(0 < self.config.level < 1, "--level is a fraction, such as 0.9.")
        require(
            self.model.chains > 1, "Calibration needs a sampler, with model.chains of 2 or more."
        )
        require(
            len({subject(task.reader) for task in tasks}) > 1,
            "data.path must hold validation scans of at least two subjects.",
        )
        require(
            tasks[0].scan().target is not None, f"{tasks[0].label} has no target to calibrate on."
        )
        super().execute()

    def finish(self) -> None:
        """Fit and store the calibration."""
        super().finish()
        sums = set()

        def scored() -> Iterator[tuple[str, Image, Image, Image]]:
            for task, result in self.store.load_all():
                if "psnr" in result.row:
                    sums.add(self.checksums[task.label]["values"])
                    maps = result.maps
                    yield subject(task.reader), maps["reconstruction"], maps["std"], maps["target"]

        settings = self.model.fingerprint(self.datamodule.first)
        calibration = fit_calibration(scored(), self.config.level, settings)
        path = self.output / "calibration.json"
        replace(calibration, slices=sorted(sums)).save(path)
        held_out = calibration.held_out_coverage.values()
        log.info(
            "Left out in turn, the %d subjects were covered from %.1f%% to %.1f%%. "
            "Use the intervals with: predict --model.calibration %s",
            *(len(held_out), 100 * min(held_out), 100 * max(held_out), path),
        )
