"""Turn arguments into checked Python numbers, which neither wrap around nor lose precision."""

from typing import Any

import jax

from sdgrad import _checks


def _number(name: str, value: Any, zero: bool) -> float:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} is traced; call sdgrad.theory outside jit, vmap and grad.")
    _checks.number(name, value, zero=zero)
    return float(value)


def positive(name: str, value: Any) -> float:
    return _number(name, value, zero=False)


def at_least(name: str, value: Any, least: float) -> float:
    number = _number(name, value, zero=least == 0)
    if number < least:
        raise ValueError(f"{name} is {value}; pass a number of at least {least}.")
    return number


def count(name: str, value: Any, least: int = 1) -> int:
    at_least(name, value, least)
    return _checks.count(name, value)


def exactly_one(**options: Any) -> None:
    given = [name for name, value in options.items() if value is not None]
    if len(given) != 1:
        raise TypeError(
            f"Pass exactly one of {', '.join(options)}; got {' and '.join(given) or 'none'}."
        )
