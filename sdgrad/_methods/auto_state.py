"""How the state of `auto_sge` is stored.

Flax and Orbax restore into the tree of `opt.init(params)`, so its names, shapes and dtypes are
fixed by version 1, whose method was another. `pack` says what each field holds in version 2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._methods import adaptive, dog, states
from sdgrad._methods.sge import SGEState, sge
from sdgrad._tree import Tree

# It is stored negated in `tallies.steps`, where version 1 has a count that is never negative.
VERSION = 2
# Version 1 did not count its steps. They were about this many times its last stage's length.
_STAGES_IN_RUN = 4


class Noise(NamedTuple):
    scales: Tree
    squares: Tree
    fourths: Tree
    steps: jax.Array


class Tallies(NamedTuple):
    steps: jax.Array
    counted: jax.Array
    levels: jax.Array
    level_squares: jax.Array
    slopes: jax.Array
    slope_squares: jax.Array
    broken: jax.Array


class Pace(NamedTuple):
    unit: jax.Array
    rate: jax.Array
    length: jax.Array
    reaching: jax.Array
    found: jax.Array
    alarm: jax.Array
    safe_rate: jax.Array
    latest: jax.Array
    unreadable: jax.Array
    recent: jax.Array
    least: jax.Array
    risen: jax.Array
    weight: jax.Array
    span: jax.Array


class AutoSGEState(NamedTuple):
    """The state of `auto_sge`. The fields after the first two are the method's own."""

    point: Tree
    """The answer."""
    average: Tree
    """The same, before it is made sparse."""
    mean: Tree
    last_mean: Tree
    last_move: Tree
    inner: SGEState
    noise: Noise
    tallies: Tallies
    pace: Pace

    def answer(self, params: Tree) -> Tree:
        return states.overlay(self.point, params)


class Working(NamedTuple):
    """The same under the method's names."""

    method: adaptive.State
    ranking: Tree
    """With a structure, the `pursuit.ranking` that gives the support."""
    scores: Tree


def init(params: Tree) -> AutoSGEState:
    def scalars(kind: type[Tallies | Pace]) -> list[jax.Array]:
        flags, dtype = ("broken", "reaching", "found"), _tree.wide_dtype(params)
        return [jnp.zeros((), bool if name in flags else dtype) for name in kind._fields]

    unused = Noise(None, None, _tree.zeros(params, real=True), scalars(Pace)[0])
    rest = sge(1.0).init(params), unused, Tallies(*scalars(Tallies)), Pace(*scalars(Pace))
    empty = AutoSGEState(_tree.widen(params), None, None, None, None, *rest)
    return pack(Working(adaptive.init(params), _tree.widen(params), _tree.zeros(params)), empty)


def pack(working: Working, stored: AutoSGEState) -> AutoSGEState:
    method, rule = working.method, working.method.rule
    return stored._replace(
        average=method.average,
        mean=rule.anchor,
        last_mean=working.ranking,
        last_move=working.scores,
        inner=stored.inner._replace(count=method.count, center=method.z),
        noise=stored.noise._replace(scales=rule.radii, squares=rule.squares, steps=rule.window),
        tallies=stored.tallies._replace(
            steps=jnp.full_like(method.weight, -VERSION),
            counted=method.unreviewed,
            levels=rule.total,
            slopes=rule.credit,
        ),
        pace=stored.pace._replace(
            unit=rule.scale,
            rate=rule.radius,
            alarm=rule.ratio,
            latest=rule.typical,
            unreadable=method.failures,
            recent=rule.recent,
            risen=rule.peak,
            safe_rate=rule.lowest,
            least=method.variance,
            weight=method.weight,
            span=rule.discount,
        ),
    )


def unpack(stored: AutoSGEState) -> Working:
    noise, tallies, pace = stored.noise, stored.tallies, stored.pace
    sums = pace.rate, pace.alarm, pace.latest, noise.steps, tallies.levels, pace.recent
    rest = pace.risen, tallies.slopes, pace.safe_rate, pace.unit, pace.span
    rule = dog.State(noise.squares, noise.scales, stored.mean, *sums, *rest)
    counts = pace.weight, pace.least, tallies.counted, pace.unreadable
    method = adaptive.State(stored.inner.count, stored.inner.center, stored.average, *counts, rule)
    return Working(method, stored.last_mean, stored.last_move)


def is_old(stored: AutoSGEState) -> jax.Array:
    return stored.tallies.steps >= 0


def migrated(old: Working, pace: Pace, params: Tree) -> Working:
    """The working state for what `unpack` has made of a version 1 state.

    The run goes on from its average, with that average's weight. The distance from there to its
    last iterate gives the first radii, unless it was still searching for its rate.
    """
    average, settled = old.method.average, _tree.like(~pace.reaching, pace.length)
    fresh = adaptive.init(average)
    distances = jax.tree.map(jnp.abs, _tree.subtract(average, params))
    radii = _tree.scale(settled * dog.OWN_FACTOR / dog.FIRST_RADIUS, distances)
    method = fresh._replace(
        count=(settled * _STAGES_IN_RUN * pace.length).astype(jnp.int32),
        average=average,
        weight=settled * pace.weight,
        rule=fresh.rule._replace(
            radii=radii, ratio=1 - settled, peak=-settled, credit=(1 - settled) * dog.PATIENCE
        ),
    )
    return Working(method, average, _tree.zeros(average))
