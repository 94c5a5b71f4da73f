"""Adaptive SGE on a changing support, as in subspace pursuit (Dai and Milenkovic, arXiv:0803.0811).

Steps move only the atoms of the support, and the gradients of all others are summed into scores.
At each review the support becomes the iterate's s largest atoms and the s with the largest scores.
The answer is the s largest atoms of the average. Where the structure allows, atoms are ranked in
units of their gradients' noise, so that the units of the columns do not matter.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._methods import adaptive, dog
from sdgrad._tree import Scalar, Tree
from sdgrad.sparsity import Structure

# Scores are scaled to this share of the kept atoms' size, so that they rank after those. It is well
# above the rounding of a singular value decomposition in float32.
_CANDIDATE_SIZE = 1e-3


def restrict(structure: Structure, support: Tree, vector: Tree) -> Tree:
    return _tree.sharded_like(structure.restrict(support, _tree.gathered(vector)), vector)


def noise_units(structure: Structure, state: adaptive.State) -> Tree:
    """√G for each coordinate, or 1 if rescaling coordinates would change the support."""
    return jax.tree.map(_tree.root if structure.scalable else jnp.ones_like, state.rule.squares)


def _weighted(units: Tree, point: Tree) -> Tree:
    return _tree.gathered(jax.tree.map(_tree.scale, units, point))


def answer(structure: Structure, state: adaptive.State, floor: Scalar = -1.0) -> Tree:
    """The average's largest atoms, of those above `floor` in the `noise_units`."""
    units = jax.tree.map(_tree.nonzero, noise_units(structure, state))
    ranked = _weighted(units, state.average)
    support = structure.support(ranked, structure.level, structure.level, floor)
    return restrict(structure, support, state.average)


def scores_so_far(state: adaptive.State, scores: Tree, gradient: Tree) -> Tree:
    """Before any gradient has been summed, the one at hand stands for the scores."""
    return _tree.where((state.rule.total == 0) & _tree.is_finite(gradient), gradient, scores)


def ranking(structure: Structure, state: adaptive.State, params: Tree, scores: Tree) -> Tree:
    """A point whose s largest atoms are those to keep, and whose next are the best candidates."""
    units = noise_units(structure, state)
    # The iterate knows the newest atoms, and the average knows the small ones.
    point = _weighted(units, _tree.mix(state.average, params, 0.5))
    kept = structure.support(point, structure.level, structure.level, 0.0)
    point = structure.restrict(kept, point)
    scores = _tree.gathered(jax.tree.map(_tree.divide, scores, units))
    scores = _tree.subtract(scores, structure.restrict(kept, scores))
    point, scores = (_tree.divide(tree, _tree.largest(tree)) for tree in (point, scores))
    smallest = functools.reduce(
        jnp.minimum,
        [
            _tree.like(jnp.min(jnp.abs(x), where=x != 0, initial=1), state.weight)
            for x in jax.tree.leaves(point)
        ],
    )
    size = _CANDIDATE_SIZE * (smallest if structure.scalable else 1)
    return _tree.sharded_like(_tree.add(point, scores, size), params)


def support(structure: Structure, ranked: Tree, atoms: Scalar) -> Tree:
    """The largest atoms of a `ranking`; at most twice the level."""
    return structure.support(_tree.gathered(ranked), 2 * structure.level, atoms, 0.0)


def moving(structure: Structure, support: Tree) -> Callable[[Tree], Tree]:
    """For `dog.review`. Without scalable atoms, G is of the restricted gradients already."""
    return functools.partial(restrict, structure, support) if structure.scalable else lambda x: x


def observe(
    structure: Structure, support: Tree, state: adaptive.State, scores: Tree, gradient: Tree
) -> tuple[adaptive.State, Tree, Tree]:
    """`adaptive.observe`, which also returns the new scores. The gradient comes back restricted."""
    if structure.scalable:
        state, gradient = adaptive.observe(state, gradient)
        inside = restrict(structure, support, gradient)
    else:
        state, inside = adaptive.observe(state, restrict(structure, support, gradient))
        gradient = _tree.scale(state.rule.scale, gradient)
        gradient = _tree.where(state.failures == 0, gradient, _tree.zeros(gradient))
    return state, _tree.add(_tree.scale(dog.forgetting(state.t), scores), gradient), inside


def advance(
    structure: Structure, support: Tree, state: adaptive.State, params: Tree, z: Tree, lead: Tree
) -> tuple[adaptive.State, Tree]:
    """`adaptive.advance`. Atoms that have left the support go to 0 at once."""
    z, lead, inside = (restrict(structure, support, tree) for tree in (z, lead, params))
    state, move = adaptive.advance(state, inside, z, lead)
    return state, _tree.add(move, _tree.subtract(inside, params))
