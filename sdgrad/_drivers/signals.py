"""Holding back Ctrl-C and SIGTERM until a run has saved."""

import ctypes
import functools
import os
import signal
import threading
from typing import Any, NamedTuple, Self

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_SIGACTION_BYTES = 512  # More than any system's `struct sigaction`, which is copied and never read.

_entered: list["Held"] = []
_forking = threading.local()


class _Handler(NamedTuple):
    """A signal's handler, as Python knows it and as the operating system does.

    The two differ if C code has installed one, as `jax.distributed.initialize` does for SIGTERM.
    Python then still reports its own last, and restoring only that would remove the other.
    """

    number: int
    python: Any
    system: Any

    @staticmethod
    def of(number: int) -> "_Handler":
        system = None
        if os.name == "posix":
            system = ctypes.create_string_buffer(_SIGACTION_BYTES)
            ctypes.CDLL(None).sigaction(int(number), None, system)
        return _Handler(number, signal.getsignal(number), system)

    def restore(self) -> None:
        signal.signal(self.number, self.python)
        if self.system is not None:
            ctypes.CDLL(None).sigaction(int(self.number), self.system, None)


def _before_fork() -> None:
    # A signal that reached the child before its handlers were restored would be lost.
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS if _entered else ())


def _after_fork() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _in_child() -> None:
    while _entered:
        _entered[-1]._restore()
    _after_fork()


@functools.cache
def _watch_forks() -> None:
    """A forked worker, such as a loader's, has no run to save, and must end when it is told to."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child
        )


class Held:
    """While this is entered, a signal only sets `pending`. It takes effect on `release` or exit."""

    def __init__(self) -> None:
        self.pending = 0
        self._handlers: list[_Handler] = []

    def _note(self, number: int, frame: Any) -> None:
        insists = self.pending == number == signal.SIGINT  # A step can be long.
        self.pending = max(self.pending, number)
        if insists:
            self.release(number)

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():  # Only it gets signals.
            _watch_forks()
            _entered.append(self)
            for handler in map(_Handler.of, _SIGNALS):
                # None is a handler from before Python started, which Python could not put back.
                if handler.python not in (signal.SIG_IGN, None):
                    self._handlers.append(handler)
                    signal.signal(handler.number, self._note)
        return self

    def _restore(self) -> None:
        while self._handlers:
            handler = self._handlers.pop()
            if signal.getsignal(handler.number) == self._note:  # The program may have set another.
                handler.restore()
        if self in _entered:
            _entered.remove(self)

    def __exit__(self, *exception: Any) -> None:
        self._restore()
        number, self.pending = self.pending, 0
        if number:
            signal.raise_signal(number)

    def release(self, number: int) -> None:
        """Hands a signal to the program's own handler, and holds on if that returns."""
        self.pending = number
        self.__exit__()
        self.__enter__()
