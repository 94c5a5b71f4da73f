"""Estimating the smoothness L and the noise's growth 𝓛 by a stochastic power iteration.

A probe takes the difference ΔG = G(x + Δ) − G(x) on each of two batches of m rows. With ΔḠ their
mean, and norms those of the geometry,

    L ≈ ⟨ΔḠ, Δ⟩ / ‖Δ‖²,        𝓛 ≈ m·‖ΔG₁ − ΔG₂‖²_* / 2⟨ΔḠ, Δ⟩.

L is the largest over the probes, and 𝓛 their mean. The first direction is the gradient, and each
later one is the last ΔḠ, which turns towards the direction that limits the step. The length of Δ
is adjusted until it is about that of a step which would undo one batch's gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _tree
from sdgrad._drivers.tally import Tally
from sdgrad._solvers import algebra
from sdgrad._solvers.algebra import dot, nonzero, norm
from sdgrad._solvers.backend import Array
from sdgrad._solvers.stages.scaled import Scaled
from sdgrad._solvers.stream import Problem, Stream, Usage, kernel
from sdgrad.oracles import Oracle

# Two valid probes give a usable L and 𝓛. The others are for finding their length, in any units.
MOST_PROBES, _VALID_PROBES = 8, 2
# A probe should be within this factor of the distance over which the gradient vanishes, and its
# length changes by at most the second factor at a time.
_RADIUS_RANGE, _RADIUS_CHANGE = 8.0, 1000.0
# A few rows may carry the curvature and be missed, so a constant keeps this part of its last value.
_DECAY = 0.4
# A mirror step is repeated to reach the wanted length. In ℓ1, this many leave one coordinate.
_MIRROR_STEPS = 3


class Constants(NamedTuple):
    smoothness: Array
    """L, or 0 before it is known."""
    noise_growth: Array
    """𝓛."""
    radius: Array
    """The length of Δ."""
    loss_scale: Array
    """⟨ΔḠ, Δ⟩, which is about the loss that a step on one batch can gain or lose."""
    concave: Array
    independent: Array
    """Whether the oracle draws a batch for each point, as in the paper's black-box setting."""

    @staticmethod
    def unknown(point: Array) -> "Constants":
        xp = algebra.namespace(point)
        zero, false = xp.zeros(()), xp.asarray(False)
        return Constants(zero, zero, nonzero(norm(point)), zero, false, false)


class _Iteration(NamedTuple):
    number: Array
    """Probe 0 takes the gradient itself, and probe −1 takes G(x) − G(x)."""
    valid: Array
    direction: Array
    gradient_size: Array
    """The size of one batch's gradient along Δ."""
    found: Constants


@kernel
def gradient(
    oracle: Oracle, problem: Problem, drawn: Tally, number: Array, *question: Array
) -> jax.Array:
    """Σ weights·G(points) on one of several batches, for two points, their weights and a size."""
    return problem.gradient(
        oracle._in_pieces((problem.unit,)), problem.key(drawn, number), *question
    )


@kernel
def _mirror_move(
    _: Oracle,
    __: Problem,
    geometry: Scaled,
    point: Array,
    direction: Array,
    radius: Array,
    count: Array,
) -> tuple[jax.Array, jax.Array]:
    """A move Δ of about this length by `count` mirror steps, and ‖Δ‖² as ⟨Δ's dual, Δ⟩."""

    def step(_: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        move, length, _ = carry
        moved, dual = geometry.mirror(length * algebra.normalized(move), point)
        growth = jnp.minimum(radius / _tree.norm(moved - point), _RADIUS_CHANGE)
        return moved - point, length * growth, _tree.dot(dual, moved - point)

    return jax.lax.fori_loop(0, count, step, (direction, radius, radius))[::2]


def estimate(
    stream: Stream,
    usage: Usage,
    geometry: Scaled,
    point: Array,
    known: Constants,
    size: Array,
    shared: bool,
) -> tuple[Constants, Usage]:
    """The constants at a point, from batches of `size`. `known` are the last stage's.

    Unless the two points are known to have a `shared` batch, a run first asks for G(x) − G(x). If
    that is not zero, Δ must be longer, to stand out from a single row's noise.
    """
    backend, xp = stream.backend, stream.xp

    def probe(old: _Iteration) -> _Iteration:
        number, found, gradient_size = old.number, old.found, old.gradient_size
        move, square = stream.run(
            _mirror_move, geometry, point, old.direction, found.radius, _MIRROR_STEPS
        )
        question = [point, point + move], xp.stack([-xp.ones(()), 1.0 * (number != 0)]), size
        first, second = backend.map(
            lambda index: stream.run(gradient, usage.drawn, 2 * number + index, *question),
            xp.arange(2),
        )
        mean, noise = (first + second) / 2, first - second
        curvature, length = dot(mean, move), norm(move)
        if not shared:
            apart = (number == 0) & (gradient_size > norm(noise) / _RADIUS_RANGE)
            found = found._replace(independent=found.independent | apart)
            gradient_size = xp.where(number < 0, norm(noise), gradient_size)
        stretch = xp.where(found.independent, xp.sqrt(size), 1)
        gradient_size = xp.where(
            number == 1, stretch * abs(dot(old.direction, move / nonzero(length))), gradient_size
        )

        # The probe's length, as a part of the distance over which the gradient vanishes.
        share = xp.where(
            xp.isnan(curvature), np.inf, abs(curvature) / nonzero(gradient_size * length)
        )
        near = (share > 1 / _RADIUS_RANGE**2) & (share < _RADIUS_RANGE / 2)
        valid = (number > 0) & (curvature > 0) & (curvature < np.inf) & (square > 0)
        valid &= near | (number == MOST_PROBES - 1)

        # The mirror map's image of the noise gives its dual norm.
        dual_length = square / nonzero(length)
        image = stream.run(_mirror_move, geometry, point, noise, dual_length, 1)[0]
        growth = dot(image, noise) / curvature * (norm(noise) / dual_length) * size / 2
        measured = found._replace(
            smoothness=xp.maximum(found.smoothness, curvature / square),
            noise_growth=(old.valid * found.noise_growth + growth) / (old.valid + 1),
            loss_scale=curvature / stretch**2,
        )
        factor = xp.clip(1 / (_RADIUS_RANGE**0.5 * share), 1 / _RADIUS_CHANGE, _RADIUS_CHANGE)
        found = backend.select(valid, measured, found)._replace(
            radius=found.radius * xp.where((number > 0) & (length != 0), factor, 1),
            concave=(number <= 0) | (found.concave & (curvature < 0)),
        )
        direction = backend.select(
            (valid | (number == 0)) & algebra.is_finite(mean), mean, old.direction
        )
        # A move out of the feasible set is no move, but the opposite one may be.
        direction = direction * xp.where((number > 0) & (length == 0), -1, 1)
        return _Iteration(number + 1, old.valid + valid, direction, gradient_size, found)

    count, zero = xp.zeros((), np.int32), xp.zeros(())
    first = count if shared else count - (known.smoothness == 0)
    most = xp.minimum(MOST_PROBES, usage.left() // (2 * size) + first)
    number, valid, _, _, found = backend.while_loop(
        lambda now: (now.number < most) & (now.valid < _VALID_PROBES),
        probe,
        _Iteration(
            first, count, 0 * point, zero, known._replace(smoothness=zero, noise_growth=zero)
        ),
    )
    found = found._replace(
        smoothness=xp.maximum(found.smoothness, _DECAY * known.smoothness),
        noise_growth=xp.maximum(found.noise_growth, _DECAY * known.noise_growth),
    )
    unmeasured, calls = (
        known._replace(concave=found.concave & (number == MOST_PROBES)),
        2 * (number - first),
    )
    return backend.select(valid > 0, found, unmeasured), usage.spend(calls * size, calls)
