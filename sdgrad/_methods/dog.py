"""Step sizes with nothing to tune: distance over gradients (DoG), in AdaGrad's diagonal metric.

Coordinate i has the step size

    η_i = max(R, D_i)·u_i / √G_i,    G_i = Σ_s (s/t)⁴·g_{s,i}²

This is AdaGrad (Duchi, Hazan and Singer, JMLR 2011), whose radius should be the distance to the
optimum. DoG (Ivgi, Hinder and Carmon, arXiv:2302.12022) puts the distance travelled in its place.
Here that is d = x − a, from a running mean a of the iterates. D_i is the running maximum of
0.8·|d_i|/u_i, and R is that of 1.5 times the common radius which minimises AdaGrad's regret bound:

    √(Σ_i √G_i·d_i² / Σ_i √G_i·u_i²)

The unit u_i ≤ 1 falls as 1/√G_i where gradients are far larger than is typical, as in normalised
online learning (Ross, Mineiro and Langford, arXiv:1305.6646). So u_i serves a column in large
units, D_i one in small units, and R one that is rarely touched.

Unlike DoG's, all these sums and maxima forget. When the noise depends on the state, distances and
gradients then shrink together, the step stays constant, and convergence is linear. DoG's guarantees
do not cover that change. The constants were chosen on the development half of the stream benchmark.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _control, _tree
from sdgrad._tree import Scalar, Tree

# Far too small for most problems, which costs few steps since R can double in each.
FIRST_RADIUS = 1e-5
# The powers of s/t with which step s counts in G, which then spans a fifth of the run, and in a.
FORGETTING, ANCHOR_FORGETTING = 4.0, 1 / 3
# Radii over distances. A lone coordinate's factor is below 1, or its random walk would feed itself.
COMMON_FACTOR, OWN_FACTOR = 1.5, 0.8
# R is the bulk's radius: a distance counts for at most this many radii.
WINSORIZE = 4.0
# R at most doubles in a review. Once the iterates only fluctuate, radii fall as t to this power.
MOST_GROWTH, DECAY = 2.0, 2.0
# Radii also shrink as the gradients' size to this power, in full once the ratio is SLACK below 1.
# Otherwise the step would stay at the edge of stability, where the noise feeds itself.
FOLLOWING, SLACK = 1.5, 0.2
# `_agreement` stops counting once its sum has fallen this far from its peak, as in a CUSUM test.
PATIENCE = 3.0
# It lets R grow only this fast, since an overshoot shows only when a coordinate is touched again.
AGREED_GROWTH = 1.4
# A gradient is sparse if it touches less than this share of the coordinates.
SPARSE = 0.1
# The unit u_i is ½ at this multiple of the typical gradient.
OUTSIZED = 400.0
# A squared gradient norm is clipped at this multiple of the whole window's sum. If recent ones are
# below the window's mean by the same factor, the window is stale.
DISPARITY = 10.0
# "Recent" means this share of the window.
RECENT = 1 / 8
# Squares below this are near underflow in float32.
_NEGLIGIBLE = 1e-24


class State(NamedTuple):
    squares: Tree
    """G."""
    radii: Tree
    """D/R."""
    anchor: Tree
    """a."""
    radius: jax.Array
    """R."""
    ratio: jax.Array
    """The radius that the last distance called for, over R. It is near 1 while iterates drift."""
    typical: jax.Array
    """The typical root mean square of a gradient's entry, or 0 before the first review."""
    window: jax.Array
    """Σ_s (s/t)⁴, the number of gradients in G."""
    total: jax.Array
    """Σ_i G_i."""
    recent: jax.Array
    """The mean of the recent squared gradient norms."""
    peak: jax.Array
    """The largest `recent` during the warm-up, or −1 after it."""
    credit: jax.Array
    """How much further the sum of `_agreement` may fall, or 0 once it has stopped counting."""
    lowest: jax.Array
    """The least `variance` so far, or 0."""
    scale: jax.Array
    """The factor on all gradients, which keeps their squares in range."""
    discount: jax.Array
    """A factor on G that the next step will apply, which spares a pass over it."""


def init(params: Tree) -> State:
    dtype = _tree.wide_dtype(params)
    zeros = (_tree.zeros(params, real=True) for _ in range(2))
    scalars = (
        jnp.full((), value, dtype) for value in (FIRST_RADIUS, 1, 0, 0, 0, 0, 0, PATIENCE, 0, 1, 1)
    )
    return State._make([*zeros, _tree.widen(params), *scalars])


def forgetting(t: jax.Array, power: Scalar = FORGETTING) -> jax.Array:
    """The factor on a sum at step t, by which step s comes to count about (s/t)^power."""
    return t / (t + power)


def add_square(sums: Tree, decay: jax.Array, tree: Tree) -> Tree:
    squares = jax.tree.map(lambda leaf: jnp.real(leaf * jnp.conj(leaf)), tree)
    return _tree.add(_tree.scale(decay, sums), squares)


def calibrate(state: State, gradient: Tree) -> State:
    """While the sums are empty, takes the scale from this gradient."""
    largest = jax.lax.stop_gradient(_tree.largest(gradient))
    opens = (state.total < _NEGLIGIBLE) & (largest > 0) & jnp.isfinite(largest)
    return state._replace(scale=jnp.where(opens, 1 / _tree.nonzero(largest), state.scale))


def accumulate(state: State, gradient: Tree, t: jax.Array) -> tuple[State, Tree, jax.Array]:
    """Adds a gradient. Returns it scaled and clipped, and whether it was finite; if not, as 0."""
    scaled = _tree.scale(state.scale, gradient)
    square = _tree.dot(scaled, scaled)
    finite = jnp.isfinite(square)
    square = jnp.where(finite, square, 0)
    clipped = jnp.where(state.total > 0, jnp.minimum(square, DISPARITY * state.total), square)
    factor = state.scale * _tree.root(clipped / _tree.nonzero(square))
    gradient = jax.tree.map(lambda g: jnp.where(finite, _tree.like(factor, g) * g, 0), gradient)

    decay = forgetting(t)
    window = decay * state.window + 1
    weight = jnp.where(square > 0, jnp.minimum(1 / (RECENT * window), 1), 0)
    state = state._replace(
        squares=add_square(state.squares, decay * state.discount, gradient),
        discount=jnp.ones_like(decay),
        window=window,
        total=decay * state.total + clipped,
        recent=_tree.mix(state.recent, clipped, weight),
    )
    return state, gradient, finite


def _root(squares: jax.Array) -> jax.Array:
    return jnp.sqrt(squares + jnp.finfo(squares.dtype).tiny)


def _damping(state: State, leaf: jax.Array) -> jax.Array:
    """The b in u_i = 1/(1 + b·√G_i)."""
    limit = OUTSIZED * state.typical * _tree.root(state.window)
    return _tree.like(jnp.where(limit > 0, 1 / _tree.nonzero(limit), 0), leaf)


def units(state: State, squares: jax.Array) -> jax.Array:
    """u, for a leaf of G."""
    return 1 / (1 + _damping(state, squares) * _root(squares))


def precondition(state: State, gradient: Tree) -> Tree:
    """η·gradient, for a gradient that `accumulate` has scaled."""

    def product(g: jax.Array, squares: jax.Array, own: jax.Array) -> jax.Array:
        # With one use of the root, XLA makes this a single pass.
        divisor = _root(squares) + _damping(state, squares) * squares
        radius = _tree.like(state.radius, own) * jnp.maximum(own, 1)
        return g / _tree.like(divisor, g) * _tree.like(radius, g)

    return jax.tree.map(product, gradient, state.squares, state.radii)


def rescaled(state: State, radii: jax.Array, gradients: jax.Array) -> State:
    """As if all distances, and all gradients, had been smaller by these factors."""
    return state._replace(
        discount=gradients**2 * state.discount,
        radius=jnp.maximum(radii * state.radius, _NEGLIGIBLE),
        typical=gradients * state.typical,
        total=gradients**2 * state.total,
        lowest=gradients**2 * state.lowest,
    )


def variance(state: State, moving: Callable[[Tree], Tree]) -> jax.Array:
    """The mean squared gradient norm over the window. `moving` is as in `review`."""
    return _tree.total(moving(state.squares)) / jnp.maximum(state.window, 1)


def _agreement(state: State, gradient: Tree, offset: Tree) -> jax.Array:
    """How many coordinates the gradient moves away from the anchor, less those that it moves back.

    One counts in full if it is already a radius away, and this gradient is most of its G. The
    result is −∞ for a gradient that is not sparse.
    """

    def counts(g: jax.Array, squares: jax.Array, move: jax.Array) -> list[jax.Array]:
        g, radius = _tree.scale(state.scale, g), _tree.scale(state.radius, units(state, squares))
        g /= _tree.like(_root(squares + jnp.abs(g) ** 2), g)
        back = jnp.real(jnp.conj(g) * move) / jnp.maximum(jnp.abs(move), radius)
        touched = jnp.minimum(_tree.scale(state.window + 1, jnp.abs(g) ** 2), 1)
        return [_tree.like(jnp.sum(term), state.radius) for term in (back, touched)]

    leaves = map(jax.tree.leaves, (gradient, state.squares, offset))
    back, touched = functools.reduce(_tree.add, map(counts, *leaves))
    return jnp.where(touched < SPARSE * _tree.size(gradient), -back, -jnp.inf)


def review(
    state: State,
    gradient: Tree,
    params: Tree,
    t: jax.Array,
    steps: jax.Array,
    moving: Callable[[Tree], Tree] = lambda squares: squares,
    pool: Callable[[Tree], Tree] | None = None,
) -> State:
    """Updates the radii and the units before step t, for the `steps` since the last review.

    Args:
        gradient: at `params`, and not yet accumulated.
        moving: maps G to its part that moved the iterates, where a constraint absorbs the rest.
            Coordinates that are held in place must not count as having settled.
        pool: gives each coordinate the mean value of those that must share its step.
    """
    elapsed = 1 - steps / t
    # Once gradients have fallen far below the window's, distances and gradients are both scaled
    # down, as if a new stage had begun at the same step size.
    freshness = DISPARITY * state.recent * state.window / _tree.nonzero(state.total)
    restart = jnp.where(freshness > 0, _tree.root(jnp.minimum(freshness, 1)), 1)
    now = variance(state, moving)
    lowest = jnp.where((state.lowest > 0) & (state.lowest < now), state.lowest, now)
    fall = jnp.where((lowest > 0) & (state.lowest > 0), lowest / _tree.nonzero(state.lowest), 1)
    shrinkage = restart * fall ** (FOLLOWING / 2 * jnp.clip((1 - state.ratio) / SLACK, 0, 1))
    weight = 1 - shrinkage * elapsed ** (1 + ANCHOR_FORGETTING)
    # The branch makes XLA write the anchor before it reads it, and so update it in place.
    anchor = _control.when(steps > 0, lambda old: _tree.mix(old, params, weight), state.anchor)
    offset = _tree.subtract(_tree.cast_like(params, anchor), anchor)
    distances = jax.tree.map(jnp.abs, _tree.divide(offset, shrinkage))
    if pool is not None:
        distances = jax.tree.map(_tree.root, pool(jax.tree.map(jnp.square, distances)))

    def terms(squares: jax.Array, free: jax.Array, distance: jax.Array) -> list[jax.Array]:
        root = _root(squares)
        unit, share = units(state, squares), free / root**2
        distance = jnp.minimum(distance / _tree.like(state.radius, root), WINSORIZE * unit)
        # With these weights neither an outsized column nor a mass of idle ones is typical.
        weight = jnp.where(squares > 0, jnp.sqrt(root * unit), 0)
        sums = root * distance**2, root * share * unit**2, weight * jnp.log(root), weight
        return [_tree.like(jnp.sum(term), t) for term in sums]

    leaves = map(jax.tree.leaves, (state.squares, moving(state.squares), distances))
    travelled, allowed, logs, weights = functools.reduce(_tree.add, map(terms, *leaves))
    measured = (allowed > 0) & (state.total > 0)
    ratio = COMMON_FACTOR * _tree.root(travelled / _tree.nonzero(allowed))
    typical = jnp.exp(logs / _tree.nonzero(weights)) / _tree.root(jnp.maximum(state.window, 1))

    # The fourth power keeps the radii up until the distance is well below them.
    decay = elapsed ** (DECAY * (1 - jnp.minimum(state.ratio, 1)) ** 4)
    # In the warm-up R grows up to twice as readily. That fades as the gradients fall from their
    # peak, and ends when one of them first points back towards the anchor.
    warming = (state.peak >= 0) & ~(_tree.dot(gradient, offset) > 0)
    peak = jnp.where(warming, jnp.maximum(state.peak, state.recent), -1)
    wanted = ratio * jnp.where(warming, 1 + state.recent / _tree.nonzero(peak), 1)
    # Where most coordinates are waiting for their next row, their distances lag far behind R. So at
    # first R also grows whenever those that are touched again want to go further.
    counting = state.credit > 0
    agreement = _control.when(counting, lambda _: _agreement(state, gradient, offset), 0 * ratio)
    credit = jnp.where(counting, jnp.clip(state.credit + agreement, 0, PATIENCE), 0)
    agreed = jnp.minimum(1 + agreement, AGREED_GROWTH)
    wanted = jnp.where(credit > 0, jnp.maximum(wanted, agreed), wanted)
    # If nothing has moved, the steps were lost in rounding.
    growth = jnp.where(travelled > 0, jnp.clip(wanted, decay, MOST_GROWTH), MOST_GROWTH)
    growth = jnp.where(measured & (steps > 0), growth, 1)
    state = state._replace(
        anchor=anchor,
        radius=growth * state.radius,
        peak=peak,
        credit=credit,
        lowest=lowest,
        ratio=jnp.where(measured, ratio, state.ratio),
        typical=jnp.where(measured, typical, 0),
    )

    def own_radius(old: jax.Array, distance: jax.Array, squares: jax.Array) -> jax.Array:
        needed = OWN_FACTOR * distance / units(state, squares)
        needed /= _tree.like(state.radius, old)
        return jnp.maximum(_tree.like(decay / growth, old) * old, needed)

    state = state._replace(radii=jax.tree.map(own_radius, state.radii, distances, state.squares))
    return rescaled(state, shrinkage, restart)
