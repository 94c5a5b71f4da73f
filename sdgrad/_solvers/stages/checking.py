"""Runs `_solvers.stream_check` on a run's oracle and accounts, and gives the status."""

import dataclasses

import jax
import jax.numpy as jnp

from sdgrad import _random, _tree
from sdgrad._drivers.result import Status
from sdgrad._solvers import stream_check
from sdgrad._solvers.feasible import Feasible, Kind
from sdgrad._solvers.record import ROUNDING, Ledger, resolution
from sdgrad._solvers.stages import probes, rules
from sdgrad._solvers.stages.space import FlatStructure
from sdgrad._solvers.stream_check import FEWEST_BATCHES, Verdict
from sdgrad._solvers.streaming_newton import certificate
from sdgrad._tree import Scalar
from sdgrad.oracles import Oracle
from sdgrad.sparsity import Structure


@dataclasses.dataclass(frozen=True)
class Checker:
    feasible: Feasible
    structure: Structure | None
    unit: int
    """Every batch is a multiple of this."""
    in_order: bool
    """Whether later rows may differ from earlier ones, so that an exact answer is not yet final."""
    tol: float | None

    def flat_structure(self, ledger: Ledger) -> Structure | None:
        return self.structure and FlatStructure(self.structure, _tree.widen(ledger.start))

    def _has_term(self, ledger: Ledger) -> bool:
        return ledger.penalty is not None or self.feasible.kind in (Kind.BOX, Kind.PROJECTED)

    def wanted_batches(self, ledger: Ledger) -> int:
        plain = self.structure is None and not self._has_term(ledger)
        return stream_check.wanted_batches(_tree.size(ledger.start), plain)

    @property
    def fewest_samples(self) -> int:
        return (FEWEST_BATCHES + 1) * self.unit

    def check(
        self, oracle: Oracle, ledger: Ledger, point: jax.Array, samples: jax.Array, slack: Scalar
    ) -> tuple[Verdict, Ledger]:
        """On at most `samples` fresh rows. With fewer than `fewest_samples` the point fails."""
        oracle, model = oracle._in_pieces((self.unit,)), _tree.widen(ledger.start)
        samples = jnp.minimum(samples, ledger.left())
        size = rules.whole_batch(samples / (self.wanted_batches(ledger) + 1), self.unit)
        batches = (samples // size - 1) // FEWEST_BATCHES * FEWEST_BATCHES

        def gradient(index: jax.Array, points: list[jax.Array], weights: jax.Array) -> jax.Array:
            key = _random.derive(ledger.key(), index + 1)
            found = probes.gradient(oracle, ledger, key, points, weights, size)
            return self._through_mirror(found, point, ledger) if opaque else found

        opaque, term = self.feasible.kind is Kind.OPAQUE, self.feasible.term(model, ledger.penalty)
        parts = self.flat_structure(ledger), term.force if self._has_term(ledger) else None
        objective = stream_check.Objective(gradient, resolution(ledger.start), *parts)
        enough, key = batches > 0, _random.derive(ledger.key(), 0)
        batches = jnp.where(enough, batches, -1)
        found = stream_check.check(objective, point, batches, _tree.like(slack, point), key)
        found = found._replace(passed=found.passed & enough, rounded=found.rounded & enough)
        return found, ledger.spend((batches + 1) * size, batches + 1)

    def _through_mirror(self, gradient: jax.Array, point: jax.Array, ledger: Ledger) -> jax.Array:
        """The gradient mapping of a short mirror descent step, which is 0 at the optimum."""
        model = _tree.widen(ledger.start)
        step = resolution(model) ** (1 / 3) / _tree.nonzero(_tree.largest(gradient))
        dual, center = _tree.split(-step * gradient, model), _tree.split(point, model)
        return (point - _tree.flatten(self.feasible.geometry.mirror(dual, center)[0])) / step

    def is_still(self, ledger: Ledger, error: jax.Array) -> jax.Array:
        """Whether an estimate of the relative error is within rounding."""
        return error < ROUNDING * resolution(ledger.start)

    def meets_tol(self, error: jax.Array) -> jax.Array:
        return certificate.TOLERANCE_MARGIN * error < (self.tol or 0)

    def status(
        self, verdict: Verdict, ledger: Ledger, move: jax.Array, error: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The status, and whether it is final.

        Args:
            move: how far the last stage moved the answer, over its norm.
            error: an estimate of the answer's error, over its norm.
        """
        still = self.is_still(ledger, move)
        passed = verdict.passed | (verdict.rounded & still)
        met = passed & self.meets_tol(error)
        status = jnp.where(passed, int(Status.NOISE_FLOOR), int(Status.STILL_CONVERGING))
        status = jnp.where(met, int(Status.TOLERANCE), status).astype(jnp.int32)
        return status, met | (passed & still & (not self.in_order))
