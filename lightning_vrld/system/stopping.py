"""Turn SIGTERM and Ctrl-C into a request that every rank can see between steps."""

import os
import signal
import socket
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_vrld.system.process import SIGNALS, Stop


class StopRequest(Stop, Callback):
    """Listens for signals under a trainer. Lightning alone would exit as if all were well.

    A thread listens, because the main one may be waiting on other ranks and run no handler.
    """

    def __init__(self, flag: Path | None = None) -> None:
        super().__init__(flag)
        self._restore: dict[signal.Signals, Any] = {}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Clear an earlier run's request, and start listening."""
        if self.flag and trainer.is_global_zero:
            self.flag.parent.mkdir(parents=True, exist_ok=True)
            self.flag.unlink(missing_ok=True)
        trainer.strategy.barrier()
        if threading.current_thread() is not threading.main_thread():
            return
        self._restore = {number: signal.getsignal(number) for number in SIGNALS}
        self._take_signals()
        # Lightning's handler runs for a while beside ours. It would exit with 0, and save nothing.
        vars(trainer._signal_connector)["_sigterm_notifier_fn"] = lambda *_: None
        receiver, self._sender = socket.socketpair()
        self._sender.setblocking(False)
        self._wakeup = signal.set_wakeup_fd(self._sender.fileno())
        is_child = trainer.local_rank > 0 or "TORCHELASTIC_RUN_ID" in os.environ
        parent = os.getppid() if is_child else None
        threading.Thread(target=self._listen, args=(receiver, parent), daemon=True).start()

    def _take_signals(self, *_: Any) -> None:
        for number in self._restore:
            signal.signal(number, lambda number, _: self.request(number))

    # By these hooks Lightning has put its own handler in front.
    on_train_start = on_predict_start = _take_signals  # type: ignore[assignment]

    def _listen(self, receiver: socket.socket, parent: int | None) -> None:
        receiver.settimeout(0.25)
        with receiver:
            while True:
                with suppress(TimeoutError):
                    if not (arrived := receiver.recv(1)):
                        return
                    if arrived[0] in SIGNALS:
                        self.request(arrived[0])
                if self.flag and not self.signal and self.flag.exists():
                    self.signal = signal.SIGTERM
                if parent and os.getppid() != parent:
                    os._exit(1)  # Whoever started this rank was killed, and so was the job.

    def teardown(self, *_: Any, **__: Any) -> None:
        """Give the signals back."""
        if self._restore:
            signal.set_wakeup_fd(self._wakeup)
            self._sender.close()
        while self._restore:
            signal.signal(*self._restore.popitem())

    on_exception = teardown
