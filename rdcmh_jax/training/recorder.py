"""What happens between phases besides mathematics: checkpoints, TensorBoard logs and signals."""

import json
import logging
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from rdcmh_jax.errors import Interrupted
from rdcmh_jax.training import hosts
from rdcmh_jax.training.checkpoints import restore_checkpoint, save_checkpoint
from rdcmh_jax.training.problem import History
from rdcmh_jax.training.trainer import Progress

logger = logging.getLogger(__name__)


class Recorder:
    """Keeps a run's record in `workdir`. With none, it keeps nothing."""

    def __init__(self, workdir: Path | None = None, checkpoint_seconds: float = 60.0) -> None:
        self._workdir, self._interval = workdir, checkpoint_seconds
        self._saved_step, self._saved_at = 0, time.monotonic()
        self._signal = 0
        self._board: Any = None

    def restore(self, initial: Progress) -> tuple[Progress, History]:
        if self._workdir is None:
            return initial, {}
        folder = self._workdir / "checkpoints"
        progress, history = hosts.writer_does(lambda: restore_checkpoint(folder, initial)) or (initial, {})
        progress, history = (
            hosts.from_writer(progress),
            json.loads(hosts.text_from_writer(json.dumps(history))),
        )
        if history:
            self._saved_step = int(history["step"][-1])
            logger.info("Resuming from step %d.", self._saved_step)
        return progress, history

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Within it, Ctrl-C and SIGTERM wait for the end of the phase. A second one does not wait."""
        with ExitStack() as stack:
            if self._workdir and threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    stack.callback(signal.signal, number, signal.signal(number, self._on_signal))
            if self._workdir and hosts.is_writer():
                board = _open_board(self._workdir / "tensorboard", self._saved_step + 1)
                self._board = stack.enter_context(board)
            yield
        if self._signal:
            raise Interrupted(self._signal, self._saved_step)

    def phase_ended(self, progress: Progress, history: History) -> None:
        if self._workdir is None:
            return
        if self._board:
            for name in history.keys() - {"step"}:
                self._board.add_scalar(f"train/{name}", history[name][-1], history["step"][-1])
        due, stop = hosts.on_any_host(time.monotonic() - self._saved_at >= self._interval, bool(self._signal))
        if due or stop:
            self.save(progress, history)
        if stop:
            raise Interrupted(self._signal or signal.SIGTERM, self._saved_step)

    def save(self, progress: Progress, history: History) -> None:
        if self._workdir and history["step"][-1] != self._saved_step:
            folder = self._workdir / "checkpoints"
            hosts.writer_does(lambda: save_checkpoint(folder, progress, history))
            self._saved_step, self._saved_at = int(history["step"][-1]), time.monotonic()

    def _on_signal(self, number: int, _: object) -> None:
        if self._signal:
            raise KeyboardInterrupt
        self._signal = number


def _open_board(folder: Path, first_step: int) -> Any:
    # Where PyTorch is installed, tensorboardX spends seconds importing it for a type annotation.
    hidden = sys.modules.setdefault("torch", None) is None  # type: ignore[arg-type]
    try:
        from tensorboardX import SummaryWriter
    finally:
        if hidden:
            del sys.modules["torch"]
    return SummaryWriter(str(folder), purge_step=first_step)
