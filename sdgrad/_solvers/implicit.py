"""The derivative of an answer x in whatever the problem depends on, θ.

With g the gradient of the loss and t any positive steps, the answer is a fixed point of

    T(x, θ) = prox(x − t·g(x, θ), t; θ).

By the implicit function theorem, dx solves (I − J + J·t·H)·dx = b, where b = ∂T/∂θ·dθ, H is the
Hessian and J is the Jacobian of the prox. With K the inverse of Newton's system on the face where x
is free to move,

    dx = b + K·(b/t − H·b).

K is a Cholesky factor for a few coefficients, and conjugate gradients for more. See Blondel and
others, "Efficient and modular implicit differentiation", 2022.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sdgrad._program import Program
from sdgrad._solvers import conjugate_gradients
from sdgrad._solvers.backend import TRACED
from sdgrad._solvers.full_batch import continuation, preconditioner, rounds
from sdgrad._solvers.full_batch.curvature import Curvature, Face, measure_accurately
from sdgrad._solvers.full_batch.loss import Loss
from sdgrad._solvers.full_batch.preconditioner import Scaling
from sdgrad._solvers.full_batch.problem import Problem
from sdgrad._solvers.full_batch.run import algebra
from sdgrad._solvers.full_batch.terms import Smooth, Term

Array = jax.Array
Operator = Callable[[Array], Array]

# Conjugate gradients cut the residual to this power of eps: 7e-5 in float32 and 4e-10 in float64.
_RESIDUAL_POWER = 0.6
# Without rounding they end in a step for each coefficient. They get this many before they fail.
_STEPS_PER_COEFFICIENT = 4
# Whole blocks pay for themselves if they cost no more passes than the steps that they save.
_AFFORDABLE_BLOCKS = 30


class Objective(NamedTuple):
    """f + h, as a pytree whose leaves are θ."""

    loss: Loss
    """Its data may be a `Program` that draws them."""
    term: Term
    ridge: Array | None

    def problem(self) -> Problem:
        loss = self.loss
        if isinstance(loss.data, Program):
            loss = dataclasses.replace(loss, data=loss.data())
        widths = jnp.zeros(loss.form.kinks)
        return Problem(TRACED, loss, self.term, self.ridge, widths, lambda _: None, True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def is_differentiated(check: Callable[[], None], inputs: list[Array]) -> Array:
    """Whether a derivative is being taken in the inputs. If so `check` is called, and may raise."""
    return jnp.zeros((), bool)


@is_differentiated.defjvp
def _is_differentiated_rule(check: Callable[[], None], *_: Any) -> tuple[Array, Any]:
    check()
    return jnp.ones((), bool), jnp.zeros((), jax.dtypes.float0)


def with_derivative(objective: Objective, x: Array, converged: Array) -> Array:
    """x, a minimiser of the objective, with its implicit derivative. That is NaN if it is none."""
    leaves, structure = jax.tree.flatten(objective)
    return _answer(structure, x, converged, leaves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _answer(structure: Any, x: Array, converged: Array, leaves: list[Any]) -> Array:
    return x


def _answer_rule(structure: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, zero = _answer(structure, *primals), jax.custom_derivatives.SymbolicZero
    moving = {
        place: tangent
        for place, tangent in enumerate(tangents[2])
        if not isinstance(tangent, zero) and tangent.dtype != jax.dtypes.float0
    }
    return x, _tangent(structure, x, *primals[1:], moving) if moving else jnp.zeros_like(x)


_answer.defjvp(_answer_rule, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=0)
def _tangent(
    structure: Any, x: Array, converged: Array, leaves: list[Any], moving: dict[int, Array]
) -> Array:
    def problem_at(changed: dict[int, Array]) -> Problem:
        chosen = [changed.get(place, leaf) for place, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, chosen).problem()

    with algebra(TRACED):
        theta, point = {place: leaves[place] for place in moving}, TRACED.receive(x)
        fixed, here = jax.lax.stop_gradient((theta, point))
        problem = problem_at(fixed)
        gradient, hessian = jax.linearize(lambda x: problem.value_and_gradient(x)[1], here)
        small = problem.size <= rounds.SMALL
        scaling, inverse = (_by_matrix if small else _by_products)(problem, here, gradient, hessian)
        steps = 1 / problem.term.pooled(scaling.diagonal)

        def lift(move: Array) -> Array:
            return move + scaling.correction(move)

        def residual(x: Array, theta: dict[int, Array]) -> Array:
            now = problem_at(theta)
            return (
                now.term.prox(x - steps * scaling.reduce(now.value_and_gradient(x)[1]), steps) - x
            )

        def solve(_: Operator, b: Array) -> Array:
            if isinstance(problem.term, Smooth):
                return lift(inverse(b / steps))
            return lift(b + inverse(b / steps - scaling.reduce(hessian(lift(b)))))

        def solve_transposed(_: Operator, c: Array) -> Array:
            y = inverse(scaling.reduce(c))
            if isinstance(problem.term, Smooth):
                return y / steps
            return scaling.reduce(c) + y / steps - scaling.reduce(hessian(lift(y)))

        def matrix(move: Array) -> Array:
            return -jax.jvp(lambda x: residual(x, theta), (point,), (move,))[1]

        b = jax.jvp(functools.partial(residual, point), (theta,), (moving,))[1]
        change = jax.lax.custom_linear_solve(matrix, b, solve, solve_transposed)
        exists = converged & ~_is_kinked(problem, here)
        return (change * jnp.where(exists, 1.0, jnp.nan)).astype(x.dtype)


def _is_kinked(problem: Problem, x: Array) -> Array:
    if not len(problem.widths):
        return jnp.zeros((), bool)
    widths = continuation.first_widths(problem, x)
    return continuation.if_kinked(problem, problem.evaluate(x, 0), widths).any()


def _by_matrix(
    problem: Problem, x: Array, gradient: Array, _: Operator
) -> tuple[Scaling, Operator]:
    """The metric that sets the steps t, and K."""
    guess = Curvature.guess(TRACED, jnp.arange(problem.size), jnp.ones(problem.size))
    curvature = measure_accurately(problem, x, guess)
    face = Face.of(problem.term, curvature.root, x, gradient, problem.eps)

    def inverse(vector: Array) -> Array:
        whitened = TRACED.solve_triangular(face.factor, vector @ face.basis, transposed=True)
        return face.basis @ TRACED.solve_triangular(face.factor, whitened)

    return Scaling(TRACED, curvature.diagonal, None, None, None), inverse


def _by_products(
    problem: Problem, x: Array, gradient: Array, hessian: Operator
) -> tuple[Scaling, Operator]:
    """As `_by_matrix`. K gives NaN if conjugate gradients fail."""
    term, smooth = problem.term, isinstance(problem.term, Smooth)
    blocks = smooth and bool(preconditioner.block_cost(problem) <= _AFFORDABLE_BLOCKS)
    metric = preconditioner.measure(problem, x, correlated=blocks)
    scaling = metric.scaling(TRACED, term.untouched())
    if smooth:
        scaling = Scaling(TRACED, metric.uncentred_diagonal(TRACED), None, None, None)
    steps = 1 / term.pooled(scaling.diagonal)
    system = conjugate_gradients.System(
        hessian=lambda move: scaling.reduce(hessian(move + scaling.correction(move))),
        jacobian=term.jacobian(x - steps * scaling.reduce(gradient), steps),
        steps=steps,
        precondition=functools.partial(metric.solve, TRACED) if smooth else lambda r: steps * r,
    )

    def inverse(vector: Array) -> Array:
        size = jnp.max(jnp.abs(vector))  # A cotangent may be so small that its square underflows.
        residual = system.jacobian(vector / jnp.where(size > 0, size, 1))
        first = residual @ system.jacobian(system.precondition(residual))
        goal, most = problem.eps ** (2 * _RESIDUAL_POWER) * first, _STEPS_PER_COEFFICIENT * len(x)
        found = system.solve(TRACED, residual, lambda now: (now.square > goal) & (now.steps < most))
        return jnp.where(found.square <= goal, size * system.jacobian(found.solution), jnp.nan)

    return scaling, inverse
