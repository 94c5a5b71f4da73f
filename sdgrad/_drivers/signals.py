"""Holding back Ctrl-C and SIGTERM until a run has saved."""

import signal
import threading
from typing import Any, Self


class Held:
    """While this is entered, a signal only sets `pending`. It takes effect on `release` or exit."""

    def __init__(self) -> None:
        self.pending = 0
        self._handlers: dict[int, Any] = {}

    def _note(self, number: int, frame: Any) -> None:
        insists = self.pending == number == signal.SIGINT  # A step can be long.
        self.pending = max(self.pending, number)
        if insists:
            self.release(number)

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():  # Only it gets signals.
            for number in (signal.SIGINT, signal.SIGTERM):
                # None is a handler from outside Python, which could not be put back.
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *exception: Any) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        number, self.pending = self.pending, 0
        if number:
            signal.raise_signal(number)

    def release(self, number: int) -> None:
        """Hands a signal to the program's own handler, and holds on if that returns."""
        self.pending = number
        self.__exit__()
        self.__enter__()
