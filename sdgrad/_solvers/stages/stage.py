"""One stage of the paper's SGE."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from sdgrad import _tree
from sdgrad._methods import states
from sdgrad._methods.sge import sge
from sdgrad._solvers.record import Ledger
from sdgrad._solvers.stages import probes
from sdgrad._solvers.stages.rules import Plan
from sdgrad._solvers.stages.shaping import Shaped
from sdgrad.oracles import Oracle


class Run(NamedTuple):
    """A stage under way."""

    point: jax.Array
    opt_state: optax.OptState
    step: jax.Array
    unreadable: jax.Array
    """The gradients that were not finite."""
    sizes: jax.Array
    """The summed gradient sizes in each half, which under state-dependent noise track the error."""

    @staticmethod
    def begin(point: jax.Array) -> "Run":
        opt_state, count = sge(1.0, same_batch=True).init(point), jnp.int32(0)
        return Run(point, opt_state, count, count, jnp.zeros(2, point.dtype))

    def cut(self, planned: jax.Array, length: jax.Array) -> "Run":
        """For a shorter stage, whose second half begins among the steps counted in the first."""
        before, after = (
            _tree.like(jnp.minimum(2 * self.step, x), self.sizes) for x in (planned, length)
        )
        moved = self.sizes[0] * jnp.where(after < before, 1 - after / _tree.nonzero(before), 0)
        return self._replace(sizes=self.sizes + jnp.stack([-moved, moved]))

    @property
    def fall(self) -> jax.Array:
        return self.sizes[1] / _tree.nonzero(self.sizes[0])


def advance(
    oracle: Oracle, ledger: Ledger, geometry: Shaped, plan: Plan, run: Run, stop: jax.Array
) -> tuple[Run, Ledger]:
    """Steps on until `run.step` is `stop`."""

    def step(carry: tuple[Run, Ledger]) -> tuple[Run, Ledger]:
        run, ledger = carry
        ((alpha, earlier),) = states.lookbacks(run.opt_state)
        points, weights = [run.point, earlier], [1 + alpha, -alpha]
        gradient = probes.gradient(oracle, ledger, ledger.key(), points, weights, plan.batch)
        finite = _tree.is_finite(gradient)
        gradient = jnp.where(finite, gradient, 0)
        space = geometry.stepping(plan.rate * _tree.like(run.step + 1, plan.rate))
        opt = sge(lambda _: plan.rate, space, same_batch=True)
        move, opt_state = opt.update(gradient, run.opt_state, run.point)

        half = (2 * run.step >= plan.length).astype(jnp.int32)
        sizes = run.sizes.at[half].add(jnp.mean(jnp.abs(geometry.whiten(gradient))))
        unreadable = run.unreadable + (~finite).astype(jnp.int32)
        run = Run(run.point + move, opt_state, run.step + 1, unreadable, sizes)
        return run, ledger.spend(plan.batch, 1)

    return jax.lax.while_loop(lambda carry: carry[0].step < stop, step, (run, ledger))
