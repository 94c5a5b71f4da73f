"""The table of a fitted model's coefficients."""

import textwrap
from collections.abc import Sequence

import numpy as np
from scipy import special

_HEADER = "", "coef", "std err", "z", "P>|z|", "[0.025", "0.975]"
_REACH = float(special.ndtri(0.975))  # standard errors in half of a 95% interval
_CAVEAT = (
    "Sandwich standard errors, conditional on the support. The same data chose it, so a feature "
    "with |z| under about {:.1f} may be there by chance, and its interval is too narrow."
)
_NOTES = {
    "prior": "A normal prior holds back coefficients that the data barely bound, as when a group "
    "has no events. Their standard errors are at least those of the posterior.",
    "aliased": "Some columns are collinear, as a full set of dummies is with the intercept. Their "
    "coefficients are not identified, so they have no standard errors. Drop one of them.",
    "extreme": "There are no standard errors, because fewer rows lie beyond this quantile than "
    "there are coefficients.",
    "repeats": "The weights are whole numbers, and were taken to count repeated rows.",
    "unfaithful": "This stream may be more than a standard error from a fit to all its rows.",
}
_WIDTH = 90  # characters in a line of the notes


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
    notes: Sequence[str],
) -> Report:
    """`coef` and `errors` have a row for each name and a column for each of `outputs`."""
    lines = [title]
    for output, values, own_errors in zip(outputs, coef.T, errors.T, strict=True):
        cells = [_HEADER, *map(_cells, names, values, own_errors)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines += ["", output] if output else [""]
        for name, *figures in cells:
            lines.append("  ".join([name.ljust(widths[0]), *map(str.rjust, figures, widths[1:])]))
    # The largest of so many useless features' statistics stays below this 19 times in 20.
    critical_value = special.ndtri(1 - (1 - special.ndtr(_REACH)) / candidates)
    for note in (*(_NOTES[key] for key in notes), _CAVEAT.format(critical_value)):
        lines += ["", textwrap.fill(note, _WIDTH)]
    return Report("\n".join(lines))


def _cells(name: str, value: float, error: float) -> tuple[str, ...]:
    if not error > 0:  # it is held at its bound, or a note gives the reason
        return name, f"{value:.5g}", *["-"] * (len(_HEADER) - 2)
    z, reach = value / error, _REACH * error
    test = f"{z:.4g}", f"{2 * special.ndtr(-abs(z)):.3f}"
    return (
        name,
        f"{value:.5g}",
        f"{error:.3g}",
        *test,
        f"{value - reach:.4g}",
        f"{value + reach:.4g}",
    )
