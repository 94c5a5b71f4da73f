"""The minimum of a quadratic model under a constraint, or with a penalty."""

from typing import Any

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._solvers.stream_terms import Constraint, Term
from sdgrad._solvers.streaming_newton import summary
from sdgrad._tree import matmul

# The stiffness grows by this factor, to this multiple of the model's largest curvature.
GROWTH, STIFFEST = 10.0, 1e3
# Steps enough for the stiffness to cross any range of units, and halvings for float32's digits.
MOST_STEPS, HALVINGS = 100, 30


def minimum(
    root: jax.Array, gradient: jax.Array, origin: jax.Array, term: Term, tolerance: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Minimises ⟨gradient, d⟩ + ‖root·d‖²/2 + the term at origin + d.

    This is the augmented Lagrangian method, with Newton steps whose Hessian holds the prox's
    Jacobian. So it needs only the prox, and the model's conditioning does not slow it.

    Returns:
        The point; a root that is stiff across the term's kinks; which slots those leave free.
    """
    every = jnp.ones(len(root), bool)
    weakest = -term.pooled(-1 / jnp.sum(summary.inverse(root, every) ** 2, 1))
    strongest = term.pooled(summary.widths(root) ** 2)

    def outward(point: jax.Array, steps: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A root of the term's slack, and the projector on its range."""
        slack = term.slack(point, steps)
        if term.separable:
            return jnp.diag(jnp.sqrt(jnp.abs(slack))), jnp.diag((slack != 0).astype(slack.dtype))
        values, vectors = jnp.linalg.eigh(slack)
        real = values > len(root) * jnp.finfo(values.dtype).eps
        vectors = jnp.where(real[None, :], vectors, 0)
        return jnp.sqrt(jnp.abs(values))[:, None] * vectors.T, matmul(vectors, vectors.T)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        move, force, stiffness, _, _, _, count, _ = carry
        steps = 1 / stiffness
        point = origin + move + steps * force
        normal_root, normal = outward(point, steps)
        stiff = summary.stack(root, normal_root * jnp.sqrt(stiffness)[None, :])
        pull, push = gradient + matmul(matmul(root, move), root), term.force(point, steps)
        # Rounding in a projection must not push along the boundary.
        total = pull + (matmul(normal, push) if isinstance(term, Constraint) else push)
        frame = summary.inverse(stiff, every)
        direction = -matmul(frame, matmul(total, frame))
        first, bend = _tree.dot(pull, direction), summary.square(root, direction)

        def halve(_: jax.Array, span: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = (span[0] + span[1]) / 2
            push = term.force(point + middle * direction, steps)
            slope = first + middle * bend + _tree.dot(push, direction)
            return jnp.where(slope > 0, span[0], middle), jnp.where(slope > 0, middle, span[1])

        length = jax.lax.fori_loop(0, HALVINGS, halve, (0 * bend, 0 * bend + 1))[1]
        small = -_tree.dot(total, direction) <= tolerance
        solved = small | (length > 1 - 1 / GROWTH)
        length = jnp.where(solved, 1, length)
        move, point = move + length * direction, point + length * direction
        answer = term.prox(point, steps)
        stiffest = jnp.all(stiffness >= STIFFEST * strongest) | ~jnp.any(normal != 0)
        done = small & stiffest & (summary.square(root, answer - origin - move) <= tolerance)
        force = jnp.where(solved, term.force(point, steps), force)
        grown = jnp.minimum(GROWTH * stiffness, STIFFEST * strongest)
        free = summary.widths(normal_root) ** 2 < 1 - 1 / STIFFEST
        return (
            move,
            force,
            jnp.where(solved, grown, stiffness),
            answer,
            stiff,
            free,
            count + 1,
            done,
        )

    zero = jnp.zeros_like(origin)
    carry = zero, zero, weakest, origin, root, every, jnp.int32(0), jnp.zeros((), bool)
    return jax.lax.while_loop(lambda c: ~c[-1] & (c[-2] < MOST_STEPS), step, carry)[3:6]
