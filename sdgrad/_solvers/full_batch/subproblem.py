"""The subproblem of a proximal Newton step:

    minimise over z   q(z) = gᵀ(z − x) + ½‖R(z − x)‖² + h(z).

A separable h is piecewise linear, and gets a primal active-set method with a projected search (Moré
and Toraldo, "On the solution of large quadratic programming problems with bound constraints",
1991). Any other h gets ADMM, polished by Newton steps on the face that it finds (Stellato, Banjac,
Goulart, Bemporad and Boyd, "OSQP", 2020).
"""

from typing import NamedTuple

import numpy as np

from sdgrad._solvers.backend import Array
from sdgrad._solvers.full_batch.curvature import Face, whiten
from sdgrad._solvers.full_batch.terms import Separable, Smooth, Term

# The projected search tries these parts of a Newton step, and the part that meets the first kink.
# They are no array, since JAX remembers an array's precision even after 64 bits are enabled.
_FRACTIONS = tuple(0.5**power for power in range(8))
# ADMM takes this many steps between polishings, each of which costs about as much.
_ADMM_STEPS, _MOST_POLISHINGS = 25, 40
# A step is accurate enough once what is left of the model's decrease is this part of it.
_FORCING = 1e-4


def solve(term: Term, root: Array, x: Array, gradient: Array, noise: Array, eps: float) -> Array:
    """z. `noise` is the gradient's relative rounding error."""
    backend = term.backend
    if isinstance(term, Smooth):
        return x - backend.solve_triangular(root, whiten(backend, root, gradient, noise))
    if isinstance(term, Separable):
        return _active_set(term, root, x, gradient, noise)
    return _admm(term, root, x, gradient, noise, eps)


def model_change(term: Term, root: Array, x: Array, gradient: Array, z: Array) -> Array:
    """q(z) − q(x)."""
    move = root @ (z - x)
    return gradient @ (z - x) + move @ move / 2 + term.change(x, z)


class _ActiveSet(NamedTuple):
    z: Array
    gradient: Array
    moving: Array
    """Which coordinates the next step may move."""
    done: Array
    steps: Array


def _active_set(term: Separable, root: Array, x: Array, gradient: Array, noise: Array) -> Array:
    backend, xp = term.backend, term.backend.xp
    errors = noise * xp.sqrt((root**2).sum(0))

    def released(z: Array, gradient: Array) -> Array:
        return ~term.free(z) & (xp.minimum(*term.slopes(z, gradient)) < -errors)

    def step(old: _ActiveSet) -> _ActiveSet:
        z, moving, (up, down) = old.z, old.moving, term.slopes(old.z, old.gradient)
        # Each coordinate keeps to the linear piece of h on its downhill side.
        rises, kinked = up < down, term.weights > 0
        positive, negative = (z > 0) | ((z == 0) & rises), (z < 0) | ((z == 0) & ~rises)
        lower = xp.where(kinked & positive, xp.maximum(term.lower, 0), term.lower)
        upper = xp.where(kinked & negative, xp.minimum(term.upper, 0), term.upper)
        residual = xp.where(moving, xp.where(rises, up, -down), 0)
        factor = backend.restricted_root(root, moving, xp.zeros_like(z))
        move = -moving.astype(z.dtype) * backend.solve_triangular(
            factor, whiten(backend, factor, residual, noise)
        )

        ends = xp.where(move > 0, upper, lower)
        reaches = xp.where(move != 0, (ends - z) / xp.where(move != 0, move, 1), np.inf)
        fractions = xp.maximum(xp.array([*_FRACTIONS, 0]), xp.minimum(reaches.min(), 1))[:, None]
        trials = xp.where(fractions >= reaches, ends, z + fractions * move)
        turned = (trials - z) @ root.T
        best = xp.argmin((trials - z) @ residual + (turned**2).sum(1) / 2)
        stopped, new = fractions[best] >= reaches, trials[best]
        gradient = old.gradient + turned[best] @ root
        # Only the minimum of a face may release coordinates, so no face comes twice.
        settled, entering = ~stopped.any(), released(new, gradient)
        moving = xp.where(settled, term.free(new) | entering, moving & ~stopped)
        return _ActiveSet(new, gradient, moving, settled & ~entering.any(), old.steps + 1)

    state = _ActiveSet(x, gradient, term.free(x) | released(x, gradient), xp.asarray(False), 0)
    # Each coordinate seldom enters and leaves more than once.
    return backend.while_loop(lambda s: ~s.done & (s.steps < 2 * len(x) + 10), step, state).z


class _Admm(NamedTuple):
    z: Array
    subgradient: Array
    weight: Array
    """ρ, in units of the pooled diagonal."""
    best: Array
    change: Array
    done: Array
    rounds: Array


def _admm(term: Term, root: Array, x: Array, gradient: Array, noise: Array, eps: float) -> Array:
    backend, xp = term.backend, term.backend.xp
    pooled = term.pooled((root**2).sum(0))
    _, singular, axes = backend.linalg.svd(root / xp.sqrt(pooled))
    shortest = 1 / (singular[0] ** 2 * pooled)
    axes, norm = axes / xp.sqrt(pooled), xp.linalg.norm

    def slope(z: Array) -> Array:
        return gradient + (root @ (z - x)) @ root

    def better(state: tuple[Array, Array], z: Array) -> tuple[Array, Array]:
        # A prox with a long step is feasible only to the rounding of its distant argument.
        z = term.prox(z - shortest * slope(z), shortest)
        change = model_change(term, root, x, gradient, z)
        return backend.select(change < state[1], (z, change), state)

    def polish(best: Array, change: Array) -> tuple[Array, Array, Array]:
        face = Face.of(term, root, best, slope(best), eps)
        move, decrease = face.newton_step(backend, noise)
        # Keeping the subgradient lets the prox bend the step back onto the face.
        u, steps = best - slope(best) / pooled, 1 / pooled
        state = better((best, change), face.target)
        start = best + (u - face.target)

        def attempt(loop: tuple[Array, tuple[Array, Array]]) -> tuple[Array, tuple[Array, Array]]:
            return loop[0] / 4, better(loop[1], term.prox(start + loop[0] * move, steps))

        _, state = backend.while_loop(
            lambda loop: loop[0] > _FRACTIONS[-1], attempt, (xp.ones(()), state)
        )
        return *state, face.gain + decrease

    def round_(old: _Admm) -> _Admm:
        weights = old.weight * pooled

        def step(loop: tuple[Array, ...]) -> tuple[Array, ...]:
            count, z, subgradient, *_ = loop
            free = z - ((axes @ (slope(z) + subgradient)) / (singular**2 + old.weight)) @ axes
            new = term.prox(free + subgradient / weights, 1 / weights)
            return count + 1, new, subgradient + weights * (free - new), free - new, new - z

        first = 0, old.z, old.subgradient, x, x
        _, z, subgradient, primal, dual = backend.while_loop(
            lambda loop: loop[0] < _ADMM_STEPS, step, first
        )
        # ρ is moved to balance the two residuals (Boyd and others, 2011, section 3.4.1).
        ratio = norm(primal * xp.sqrt(pooled)) / norm(dual * xp.sqrt(pooled))
        weight = old.weight * xp.clip(xp.where(ratio >= 0, ratio, 1), 0.1, 10)
        weight = xp.clip(weight, eps**0.5 * singular[-1] * singular[0], singular[0] ** 2)
        best, change, left = polish(*better((old.best, old.change), z))
        done = left <= _FORCING * -change + noise**2 + eps**2 * (pooled * x) @ x
        return _Admm(z, subgradient, weight, best, change, done, old.rounds + 1)

    # The geometric mean of the extreme curvatures is the best ρ for a strongly convex problem.
    weight = xp.maximum(singular[-1], eps**0.25 * singular[0]) * singular[0]
    state = _Admm(x, -gradient, weight, x, xp.zeros(()), xp.asarray(False), 0)
    return backend.while_loop(lambda s: ~s.done & (s.rounds < _MOST_POLISHINGS), round_, state).best
