"""Defers Ctrl-C and SIGTERM to the end of a step."""

import signal
import threading
from types import FrameType
from typing import Any, Self


class DeferredSignals:
    """Within the block, a first signal waits for `deliver`, and a second one acts at once."""

    def __init__(self, enabled: bool):
        self._enabled = enabled and threading.current_thread() is threading.main_thread()
        self._handlers: dict[int, Any] = {}
        self.pending: int | None = None

    def __enter__(self) -> Self:
        for number in (signal.SIGINT, signal.SIGTERM) if self._enabled else ():
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        self.deliver()

    def _note(self, number: int, frame: FrameType | None) -> None:
        repeated, self.pending = self.pending is not None, number
        if repeated:
            self.deliver()

    def deliver(self) -> None:
        number, self.pending = self.pending, None
        if number is None:
            return
        if not callable(self._handlers[number]):
            raise SystemExit(128 + number)  # the shell's status, but with files closed properly
        self._handlers[number](number, None)
