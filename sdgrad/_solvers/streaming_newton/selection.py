"""Choosing the answer's atoms within a working set, by backward elimination on the model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from sdgrad import _tree
from sdgrad._solvers.stream_terms import Projection
from sdgrad._solvers.streaming_newton.working_set import Atoms
from sdgrad._tree import matmul

# A newcomer's own noise level is believed only within this factor of the average. It rests on few
# rows, and before the atom is fitted those hold its signal too.
NOISE_RANGE = 4.0


class Choice(NamedTuple):
    present: jax.Array
    displaced: jax.Array
    """Whether a significant atom of the old answer lost its place to a better one."""
    weakest: jax.Array
    """The least χ² among the atoms present."""


def _strengths(frame: jax.Array, point: jax.Array, slots: jax.Array) -> jax.Array:
    """Twice the model's rise if an atom is set to zero and the others are refitted."""
    rows, values = (x.at[slots].get(mode="fill", fill_value=0) for x in (frame, point))
    variances = _tree.nonzero(jnp.sum(rows**2, axis=2))
    if slots.shape[1] == 1:
        return (values**2 / variances)[:, 0]
    # A group's columns may be collinear with the intercept, so its block needs a jitter.
    rows, values = rows / jnp.sqrt(variances)[..., None], values / jnp.sqrt(variances)
    jitter = slots.shape[1] * jnp.finfo(rows.dtype).eps * jnp.eye(slots.shape[1], dtype=rows.dtype)
    roots = jnp.linalg.cholesky(matmul(rows, rows.mT) + jitter[None])
    return jnp.sum(solve_triangular(roots, values[..., None], lower=True) ** 2, axis=(1, 2))


def select(
    atoms: Atoms,
    level: int,
    frame: jax.Array,
    optimum: jax.Array,
    noise: jax.Array,
    rounding: jax.Array,
    incumbent: jax.Array,
    outstanding: jax.Array,
    project: Projection | None,
) -> Choice:
    """Drops atoms until at most `level` remain, all significant.

    Args:
        frame, optimum: the model's inverse root and its minimum, with every slot free.
        noise: the root of the gradient's covariance.
        rounding: the strength that rounding alone could give an atom.
        incumbent, outstanding: the old answer's atoms, and others that stood out on earlier rows.
    """
    spread = matmul(noise, frame)
    sandwich, plain = jnp.sum(matmul(spread, frame.T) ** 2, 0), jnp.sum(frame**2, 1)
    usual = jnp.sum(spread**2) / jnp.maximum(jnp.sum(plain > 0, dtype=plain.dtype), 1)
    own = (sandwich / _tree.nonzero(plain)).at[atoms.slots].get(mode="fill", fill_value=jnp.nan)
    own = jnp.nanmean(own, axis=1)
    own = jnp.minimum(
        jnp.where(incumbent, own, jnp.maximum(own, usual / NOISE_RANGE)), usual * NOISE_RANGE
    )
    bars = jnp.where(incumbent | outstanding, atoms.repeat_bar, atoms.bar) * own + rounding

    def rank(frame: jax.Array, point: jax.Array, present: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Bounds are left to the Newton step, but a coefficient of a barred sign is no use.
        useful = point if project is None else jnp.where(project(point) == 0, 0, point)
        strengths = _strengths(frame, useful, atoms.slots)
        order = jnp.where(strengths > bars, strengths, strengths / _tree.nonzero(bars) - 2)
        return jnp.where(present, jnp.nan_to_num(order), jnp.inf), strengths

    def eliminate(slot: jax.Array, frame: jax.Array, point: jax.Array) -> tuple[jax.Array, ...]:
        row = frame.at[slot].get(mode="fill", fill_value=0)
        change = matmul(frame, row) / _tree.nonzero(jnp.sum(row**2))
        return frame - jnp.outer(change, row), point - change * point.at[slot].get(mode="clip")

    def drop(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        frame, point, present, displaced, order, _ = carry
        atom = jnp.argmin(order)
        frame, point = jax.lax.fori_loop(
            0,
            atoms.slots.shape[1],
            lambda place, pair: eliminate(atoms.slots[atom, place], *pair),
            (frame, point),
        )
        present, displaced = (
            present.at[atom].set(False),
            displaced | (incumbent & (order > 0))[atom],
        )
        return frame, point, present, displaced, *rank(frame, point, present)

    every = jnp.ones_like(incumbent)
    _, _, present, displaced, _, strengths = jax.lax.while_loop(
        lambda carry: (jnp.sum(carry[2]) > level) | (jnp.min(carry[4]) < 0),
        drop,
        (frame, optimum, every, jnp.zeros((), bool), *rank(frame, optimum, every)),
    )
    weakest = jnp.min(strengths / _tree.nonzero(own), where=present, initial=jnp.inf)
    return Choice(present, displaced, weakest)
