"""When a working set's algebra is worth sharing among threads."""

from contextlib import AbstractContextManager

from sdgrad._threads import serial
from sdgrad.estimators._design.columns import Columns

_SHAREABLE = 4e9  # multiplications in a Gram matrix


def serial_for(columns: Columns) -> AbstractContextManager[None]:
    return serial(columns.height * columns.index.size**2 < _SHAREABLE)
