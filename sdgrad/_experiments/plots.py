"""Drawing curves. It leaves pyplot's global state alone."""

import pathlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sdgrad import _extras

# An axis that would reach this far above every median is cut off.
_HEADROOM = 1000


class Line(NamedTuple):
    label: str
    x: np.ndarray
    y: np.ndarray
    band: tuple[np.ndarray, np.ndarray] | None = None
    """The first and ninth deciles."""
    bound: bool = False
    """Whether it bounds the line before it, and so is dashed in the same colour."""


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    lines: list[Line]
    scales: tuple[str, str] = ("linear", "log")


def figure_class() -> Any:
    return _extras.load("matplotlib.figure", "Plotting", "plot").Figure


def band(label: str, x: np.ndarray, values: np.ndarray) -> Line:
    """The median and deciles over trials, which are the first axis."""
    first, median, ninth = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
    return Line(label, x, median, (first, ninth))


def error_band(label: str, trials: Sequence[dict[str, Any]], axis: str) -> Line:
    """Trials record at different points, so each is interpolated, in logarithms, onto one grid."""
    end = np.median([trial[axis][-1] for trial in trials])
    grid = np.unique(np.round(end * np.linspace(0, 1, 81) ** 1.5))
    tiny = np.finfo(np.float32).tiny
    logs = [np.interp(grid, t[axis], np.log(np.maximum(t["error"], tiny))) for t in trials]
    return band(label, grid, np.exp(logs))


def draw(panels: list[list[Panel]], path: pathlib.Path) -> None:
    size = (max(4.2 * len(panels[0]), 5.5), 3.5 * len(panels))
    figure = figure_class()(figsize=size, layout="constrained")
    grid = figure.subplots(len(panels), len(panels[0]), squeeze=False)
    flat = [panel for row in panels for panel in row]
    for axes, panel in zip(grid.flat, flat, strict=True):
        colour = -1
        for line in panel.lines:
            colour += not line.bound
            style = "--" if line.bound else "-"
            axes.plot(line.x, line.y, style, color=f"C{colour}", label=line.label)
            if line.band is not None:
                axes.fill_between(line.x, *line.band, color=f"C{colour}", alpha=0.22, linewidth=0)
        axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
        axes.set(xscale=panel.scales[0], yscale=panel.scales[1])
        # A few trials that diverge must not flatten the medians.
        highest = max(np.nanmax(line.y) for line in panel.lines)
        if axes.get_ylim()[1] > _HEADROOM * highest > 0 and panel.scales[1] == "log":
            lowest = min(np.nanmin((line.band or [line.y])[0]) for line in panel.lines)
            axes.set_ylim(lowest / 2, 10 * highest)
        if panel.scales[0] == "linear":
            axes.locator_params(axis="x", nbins=5)
        elif min(line.x[0] for line in panel.lines) == 0:
            axes.set_xlim(left=10)
        axes.grid(alpha=0.25)
    labels = {tuple(line.label for line in panel.lines) for panel in flat}
    if len(flat) > 1 and len(labels) == 1:
        # Outside the panels, a shared legend hides no curve.
        handles = grid[0, 0].get_lines()
        figure.legend(handles=handles, loc="outside upper center", ncols=len(handles))
    else:
        for axes, panel in zip(grid.flat, flat, strict=True):
            axes.legend(fontsize=8, loc="lower left" if panel.scales[0] == "log" else "best")
    figure.savefig(path, dpi=100)


def rows(panels: list[list[Panel]]) -> list[dict[str, Any]]:
    """Every plotted point, for a CSV file."""
    return [
        {
            "panel": panel.title,
            "curve": line.label,
            "axis": panel.x_label,
            "x": float(line.x[index]),
            "value": float(line.y[index]),
            "first_decile": float(line.band[0][index]) if line.band else "",
            "ninth_decile": float(line.band[1][index]) if line.band else "",
        }
        for row in panels
        for panel in row
        for line in panel.lines
        for index in range(len(line.x))
    ]
