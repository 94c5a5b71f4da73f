"""One stage of the paper's SGE, as `_methods.sge` has it, and the thresholding that ends it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._methods import states
from sdgrad._methods.sge import SGEState, sge
from sdgrad._solvers import algebra
from sdgrad._solvers.backend import Array
from sdgrad._solvers.stages.scaled import Scaled
from sdgrad._solvers.stages.schedule import Plan
from sdgrad._solvers.stages.space import FlatStructure
from sdgrad._solvers.stream import Problem, Usage, kernel
from sdgrad.oracles import Oracle

# A stage of a whole run draws large batches this many units at a time.
_LARGE_PIECE = 8


class Progress(NamedTuple):
    """A stage under way."""

    point: Array
    opt_state: SGEState
    not_finite: Array
    """The gradients that were skipped."""
    sizes: Array
    """The summed gradient sizes in each half, which under state-dependent noise track the error."""

    @staticmethod
    def begin(point: Array) -> "Progress":
        xp = algebra.namespace(point)
        count, zeros = xp.zeros((), "int32"), xp.zeros(2, point.dtype)
        return Progress(
            point, SGEState(count, point, 0 * point, zeros[0], point, None), count, zeros
        )

    @property
    def steps(self) -> Array:
        return self.opt_state.count

    @property
    def contraction(self) -> Array:
        """The gradients of the second half, over those of the first."""
        return self.sizes[1] / algebra.nonzero(self.sizes[0])


def _advance(
    oracle: Oracle,
    problem: Problem,
    geometry: Scaled,
    plan: Plan,
    progress: Progress,
    usage: Usage,
    stop: jax.Array,
) -> Progress:
    opt = sge(lambda _: plan.rate, geometry, same_batch=True)

    def step(carry: tuple[Progress, Usage]) -> tuple[Progress, Usage]:
        old, usage = carry
        ((alpha, earlier),) = states.lookbacks(old.opt_state)
        points, weights = [old.point, earlier], [1 + alpha, -alpha]
        gradient = problem.gradient(oracle, problem.key(usage.drawn), points, weights, plan.batch)
        finite = _tree.is_finite(gradient)
        gradient = jnp.where(finite, gradient, 0)
        move, opt_state = opt.update(gradient, old.opt_state, old.point)
        half = (2 * old.steps >= plan.length).astype(jnp.int32)
        sizes = old.sizes.at[half].add(jnp.mean(jnp.abs(geometry.whiten(gradient))))
        new = Progress(old.point + move, opt_state, old.not_finite + ~finite, sizes)
        return new, usage.spend(plan.batch, 0)

    return jax.lax.while_loop(lambda carry: carry[0].steps < stop, step, (progress, usage))[0]


@kernel
def advance(oracle: Oracle, problem: Problem, *arguments: Array) -> Progress:
    """Steps on until the stage has taken `stop` steps."""
    return _advance(oracle._in_pieces((problem.unit,)), problem, *arguments)


@kernel
def advance_in_large_batches(oracle: Oracle, problem: Problem, *arguments: Array) -> Progress:
    pieces = _LARGE_PIECE * problem.unit, problem.unit
    return _advance(oracle._in_pieces(pieces), problem, *arguments)


@kernel
def threshold(_: Oracle, problem: Problem, geometry: Scaled, point: jax.Array) -> jax.Array:
    """Keeps the support that is largest in the geometry's units."""
    assert problem.structure is not None
    structure = FlatStructure(problem.structure, problem.model)
    support = structure.support(geometry.in_units(point), structure.level, structure.level, 0.0)
    return structure.restrict(support, point)
