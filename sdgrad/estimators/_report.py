"""The table of a fitted model's coefficients."""

from collections.abc import Sequence

import numpy as np
from scipy import special

_HEADER = "", "coef", "std err", "z", "P>|z|", "[0.025", "0.975]"
_REACH = float(special.ndtri(0.975))  # standard errors in half of a 95% interval
_CAVEAT = (
    "Sandwich standard errors, conditional on the support. The same data chose it, so a\n"
    "feature with |z| under about {luck:.1f} may be there by luck, and its interval is too hopeful."
)


class Report(str):
    """Text that a prompt or a notebook shows as it is."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def report(
    title: str,
    names: Sequence[str],
    outputs: Sequence[str],
    coef: np.ndarray,
    errors: np.ndarray,
    candidates: int,
) -> Report:
    """`coef` and `errors` have a row for each name and a column for each of `outputs`."""
    lines = [title]
    for output, values, spreads in zip(outputs, coef.T, errors.T, strict=True):
        cells = [_HEADER, *map(_cells, names, values, spreads)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines += ["", output] if output else [""]
        for name, *figures in cells:
            lines.append("  ".join([name.ljust(widths[0]), *map(str.rjust, figures, widths[1:])]))
    # The largest of so many useless features' statistics stays below this 19 times in 20.
    luck = special.ndtri(1 - (1 - special.ndtr(_REACH)) / candidates)
    return Report("\n".join([*lines, "", _CAVEAT.format(luck=luck)]))


def _cells(name: str, value: float, spread: float) -> tuple[str, ...]:
    if not spread > 0:  # held at its bound, or from a pickle that has no standard errors
        return name, f"{value:.5g}", *["-"] * (len(_HEADER) - 2)
    z, reach = value / spread, _REACH * spread
    test = f"{z:.4g}", f"{2 * special.ndtr(-abs(z)):.3f}"
    return (
        name,
        f"{value:.5g}",
        f"{spread:.3g}",
        *test,
        f"{value - reach:.4g}",
        f"{value + reach:.4g}",
    )
