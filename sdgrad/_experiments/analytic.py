"""The paper's Figures 1 and 2, which need no simulation."""

import numpy as np
import scipy.stats

from sdgrad._experiments.plots import Line, Panel
from sdgrad.problems import activation


def _student_rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for E over Student's t₄, even in log|t|, since its tails are long."""
    sizes = np.exp(np.linspace(-12, 16, 700))
    nodes = np.concatenate([-sizes, sizes])
    weights = scipy.stats.t(4).pdf(nodes) * np.abs(nodes)
    return nodes, weights / np.sum(weights)


def oracle_moments(x: float, *, noisy: bool) -> tuple[float, float]:
    """The variance of φ·u(φx + ζ), with ζ = 0 unless `noisy`, and the objective f(x)."""
    nodes, weights = _student_rule()
    noise, noise_weights = (nodes, weights) if noisy else (np.zeros(1), np.ones(1))
    margins = nodes[:, None] * x + noise[None, :]
    sizes = np.abs(margins)
    scores = nodes[:, None] * (0.5 + np.sqrt(sizes)) * np.sign(margins)
    mean, square, objective = (
        weights @ values @ noise_weights
        for values in (scores, scores**2, sizes / 2 + 2 / 3 * sizes**1.5)
    )
    return float(square - mean**2), float(objective)


def variances() -> list[list[Panel]]:
    # The first oracle jumps at 0, so σ²(0) is taken as its limit.
    half = np.concatenate([[1e-12], np.linspace(0, 1, 41)[1:] ** 2 * 10])
    x = np.concatenate([-half[::-1], half])
    panels = []
    for title, noisy, factor in (("φ·u(φx)", False, 4.0), ("φ·u(φx + ζ)", True, 2.3)):
        variance, objective = np.array([oracle_moments(point, noisy=noisy) for point in half]).T
        bound = factor * variance[0] + 3 * (objective - objective[0])
        variance, bound = (np.concatenate([values[::-1], values]) for values in (variance, bound))
        stated = f"{factor:g}σ²(0) + 3[f(x) − f(0)]"
        lines = [Line("variance", x, variance), Line(stated, x, bound, bound=True)]
        panels.append(Panel(f"Oracle {title}", "x", "variance", lines, ("linear", "log")))
    return [panels]


def activations() -> list[list[Panel]]:
    x = np.linspace(-6, 6, 121)
    lines = [Line(f"α = {a:g}", x, np.asarray(activation(x, a))) for a in (1, 0.5, 0.1)]  # type: ignore[arg-type]
    return [[Panel("Activations", "x", "u_α(x)", lines, ("linear", "linear"))]]
