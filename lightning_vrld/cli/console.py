"""Keep the terminal for the project's own messages."""

import logging
import sys
import threading
import warnings
from functools import partial
from pathlib import Path

from lightning_vrld.system.files import unexpected

log = logging.getLogger("lightning_vrld")

_LIBRARY_ADVICE = (
    # Lightning's advice on matters that the commands settle on purpose.
    ".*does not have many workers",
    ".*number of training batches .* is smaller than the logging interval",
    ".*It is recommended to use `self.log.*sync_dist=True",
    ".*Checkpoint directory .* exists and is not empty",
    ".*resuming from a checkpoint that ended before the epoch ended",
    ".*Total length of .* across ranks is zero",
    ".*The `srun` command is available on your system",
    ".*predict returned None if it was on purpose",
    r".*isinstance\(treespec, LeafSpec\)",
    # The CSR products that the projector uses are tested against dense ones.
    "Sparse CSR tensor support is in beta",
    "Sparse invariant checks are implicitly disabled",
)


def _on_thread_error(output: Path, fault: threading.ExceptHookArgs) -> None:
    if (error := fault.exc_value) is not None and not isinstance(error, SystemExit):
        log.warning("\nWarning: a background thread failed. %s", unexpected(error, output))


def configure(output: Path, has_trainer: bool = True) -> None:
    """Print the project's messages, from the first rank only, and hide the libraries' banners."""
    rank = 0
    if has_trainer:
        from lightning.pytorch.utilities import rank_zero_only

        rank = getattr(rank_zero_only, "rank", 0)
        for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
            logging.getLogger(name).setLevel(logging.WARNING)
    for message in _LIBRARY_ADVICE:
        warnings.filterwarnings("ignore", message)
    threading.excepthook = partial(_on_thread_error, output)
    log.setLevel(logging.INFO if rank == 0 else logging.WARNING)
    log.handlers = [logging.StreamHandler(sys.stderr)]
