"""Keeping BLAS to one thread where more would only wait for each other."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  JAX factors with its BLAS, which must be loaded to be found.
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()


@cache
def _libraries() -> list[ThreadpoolController]:
    """A controller for each BLAS that is loaded."""
    found = ThreadpoolController().select(user_api="blas")
    return [found.select(filepath=library.filepath) for library in found.lib_controllers]


def _is_serial(library: ThreadpoolController) -> bool:
    return library.lib_controllers[0].get_num_threads() == 1


@contextmanager
def serial(small: bool = True) -> Iterator[None]:
    """One BLAS thread, if `small`: on a busy machine, threads slow small products tenfold.
    And SciPy's threads, once woken, spin on the cores that NumPy's or XLA's need next.

    Only the thread that sets a limit can lift it: some libraries keep one limit for each thread,
    and for the others threadpoolctl ignores a second thread. So a caller undoes just what it
    changed itself, even if another caller is still at work.
    """
    if not small:
        yield
        return
    limits = ExitStack()
    try:
        with _lock:
            for library in _libraries():
                if not _is_serial(library):
                    with ExitStack() as attempt:
                        attempt.enter_context(library.limit(limits=1))
                        if _is_serial(library):
                            limits.push(attempt.pop_all())
        yield
    finally:
        with _lock:
            limits.close()
