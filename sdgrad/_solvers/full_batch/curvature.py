"""The Hessian H on a working set, held as its Cholesky factor R, and Newton's step on a face.

In float32, H itself would lose every direction flatter than 10⁻⁷ of the steepest, and raw columns
such as a year are flatter. So it is measured in the basis that whitened the last one:

    P = R⁻¹,   CᵀC = Pᵀ(H + δ·diag H)P,   R ← C·R.

This is the iterated Cholesky QR of Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa, "Shifted
Cholesky QR for computing the QR factorization of ill-conditioned matrices", 2020. Its error is that
of R, not of H. Where H is indefinite, if only by rounding, δ is raised until C exists.
"""

from typing import NamedTuple

from sdgrad._solvers.backend import Array, Backend
from sdgrad._solvers.full_batch.problem import Problem
from sdgrad._solvers.full_batch.terms import Proximal, Separable, Smooth, Term

# The least δ is (this·eps)². Rounding the columns changes the curvature by eps² of its diagonal.
_RESOLVED_ULPS = 30
# A measurement is accurate if its pivots keep this many times the jitter that rounding needs.
_ACCURATE_PIVOT = 100
# Each measurement gains the digits of one more product, so three reach δ from any start.
_MOST_MEASUREMENTS = 3
# δ rises by this factor at a time. At the largest, only the diagonal is left of H.
_SHIFT_GROWTH, _LARGEST_SHIFT = 30, 1e4


class Curvature(NamedTuple):
    index: Array
    """The coordinates of the working set."""
    root: Array
    shift: Array
    """δ."""
    damping: Array
    """What was added to H's diagonal."""
    flat: Array
    """Whether a coordinate showed no curvature, so that its last scale stands in."""
    noise: Array
    """The curvature that a coordinate must exceed, to be more than rounding error."""
    peak: Array
    """The largest curvature that each coordinate has shown."""
    accurate: Array

    @staticmethod
    def guess(backend: Backend, index: Array, diagonal: Array) -> "Curvature":
        xp = backend.xp
        root, flat, zeros = xp.diag(xp.sqrt(diagonal)), diagonal > 0, xp.zeros_like(diagonal)
        return Curvature(index, root, xp.zeros(()), diagonal, flat, zeros, zeros, xp.asarray(False))

    @property
    def diagonal(self) -> Array:
        return (self.root**2).sum(0)


class _Attempt(NamedTuple):
    count: Array  # type: ignore[assignment]
    shift: Array
    jitter: Array
    root: Array


def measure(problem: Problem, x: Array, old: Curvature) -> Curvature:
    backend, xp, count = problem.backend, problem.xp, len(old.index)
    basis = backend.solve_triangular(old.root, xp.eye(count))
    whitened = problem.hessian(x, old.index, basis)
    whitened = xp.where(xp.isfinite(whitened + whitened.T), (whitened + whitened.T) / 2, 0)
    diagonal = ((whitened @ old.root) * old.root).sum(0)
    # Where terms cancel, as for the intercept of a Cox loss, the curvature is only their rounding
    # error. A tiny negative value gives that away, and shows its size. So does a curvature that has
    # collapsed, as for a class that is separated, when the last Hessian was indefinite.
    small = problem.eps**0.5
    collapsed = (old.shift > small) & (diagonal < small * old.peak)
    cancels = collapsed | ((diagonal < 0) & (-diagonal < small * diagonal.max()))
    noise = xp.maximum(old.noise, cancels * abs(diagonal) / small)
    flat = ~(diagonal > noise + _smallest(problem))
    last = xp.maximum(xp.where(old.flat, old.damping, old.diagonal), noise)
    whitened = whitened + (basis.T * flat * (last + abs(diagonal))) @ basis
    shifted = (basis.T * xp.where(flat, 0, diagonal)) @ basis
    jitters = problem.eps * count**0.5, problem.eps**0.5

    def attempt(old: _Attempt) -> _Attempt:
        """Each δ is tried with the least jitter that rounding needs, and then with the most."""
        again = old.count % 2 == 1
        shift = old.shift * xp.where(again | (old.count == 0), 1, _SHIFT_GROWTH)
        matrix = whitened + shift * shifted
        jitter = xp.where(again, jitters[1], jitters[0]) * abs(xp.diag(matrix))
        return _Attempt(old.count + 1, shift, jitter, backend.cholesky(matrix + xp.diag(jitter)))

    shift = ~collapsed.any() * old.shift / _SHIFT_GROWTH
    shift = xp.maximum(shift, (_RESOLVED_ULPS * problem.eps) ** 2)
    _, shift, jitter, root = backend.while_loop(
        lambda now: ~xp.isfinite(now.root.sum()) & (now.shift < _LARGEST_SHIFT),
        attempt,
        _Attempt(0, shift, diagonal, xp.full((count, count), xp.nan)),
    )
    accurate = xp.all(xp.diag(root) ** 2 > min(_ACCURATE_PIVOT, problem.eps**-0.5) * jitter)
    peak = xp.maximum(old.peak, diagonal)
    accurate &= (shift <= small) | ~(~flat & (diagonal < small * peak)).any()
    root = xp.where(xp.isfinite(root.sum()), root @ old.root, old.root)
    damping = xp.where(flat, last + abs(diagonal), shift * diagonal)
    return Curvature(old.index, root, shift, damping, flat, noise, peak, accurate)


def _smallest(problem: Problem) -> float:
    """The least curvature whose inverse, and its products, stay in range."""
    return float(problem.xp.finfo(problem.loss.form.layout.dtype).tiny) ** 0.8


def measure_accurately(problem: Problem, x: Array, old: Curvature) -> Curvature:
    """Measures until the result is accurate, which `old` may be already."""
    return problem.backend.while_loop(
        lambda state: ~state[1].accurate & (state[0] < _MOST_MEASUREMENTS),
        lambda state: (state[0] + 1, measure(problem, x, state[1])),
        (0, old),
    )[1]


def whiten(backend: Backend, factor: Array, residual: Array, noise: Array) -> Array:
    """factor⁻ᵀ·residual, less what rounding could give.

    A column that the others nearly explain has a tiny pivot, which would turn the gradient's
    rounding error into a long step along a direction that the data do not determine.
    """
    xp, whitened = backend.xp, backend.solve_triangular(factor, residual, transposed=True)
    errors = noise * (xp.sqrt((factor**2).sum(0)) / abs(xp.diag(factor)) - 1)
    return whitened - xp.clip(whitened, -errors, errors)


class Face(NamedTuple):
    """Newton's system on the directions in which the proximal gradient point can move.

    With J = Q·diag(j)·Qᵀ and steps t, the directions are the columns of B = √t·Q that have j > 0,
    and the system is BᵀHB + diag((1 − j)/j), whose second part is the curvature of h.
    """

    basis: Array
    """B, with zeros for the columns that are not free."""
    factor: Array
    """The system's Cholesky factor."""
    residual: Array
    """Bᵀ(g + ∂h)."""
    gain: Array
    """What the objective gains by moving to the face."""
    target: Array
    """The proximal gradient point."""
    noise: Array
    """The rounding error that the prox adds to the residual, as in `Problem.gradient_noise`."""

    @staticmethod
    def of(term: Term, root: Array, x: Array, gradient: Array, eps: float) -> "Face":
        backend, xp = term.backend, term.backend.xp
        identity = xp.eye(len(x))
        if isinstance(term, Smooth):
            return Face(identity, root, gradient, xp.zeros(()), x, 0.0)
        steps = 1 / term.pooled((root**2).sum(0))
        u = x - steps * gradient
        z = term.prox(u, steps)
        if isinstance(term, Separable):
            shares, axes, turned = 1.0 * term.free(z), identity, root
        else:
            jacobian = term.jacobian(u, steps)(identity)
            shares, axes = backend.linalg.eigh((jacobian + jacobian.T) / 2)
            axes = (xp.sqrt(steps) * (xp.diag(jacobian) != 0))[:, None] * axes
            turned = root @ axes
        # Rounding moves the eigenvalues 0 and 1 by a few units in the last place.
        kept, curved = shares > eps**0.5, shares < 1 - _RESOLVED_ULPS * eps
        extra = xp.where(kept & curved, 1 / xp.where(kept, shares, 1) - 1, 0)
        basis, residual = kept * axes, term.residual(x, gradient, steps, z)
        along = basis.T @ residual
        within = (steps * along if isinstance(term, Separable) else along) @ along
        gain = gradient @ (x - z) - term.change(x, z) - within
        factor, noise = backend.restricted_root(turned, kept, extra), 0.0
        if isinstance(term, Proximal):
            changed = abs(u - z) > eps * abs(u)
            noise = eps * xp.linalg.norm(changed * u / steps) / xp.sqrt((root**2).sum(0).mean())
        return Face(basis, factor, along, xp.maximum(gain, 0), z, noise)

    def newton_step(self, backend: Backend, noise: Array) -> tuple[Array, Array]:
        """The step, and the decrease that the quadratic model predicts for it."""
        whitened = whiten(backend, self.factor, self.residual, noise + self.noise)
        step = -self.basis @ backend.solve_triangular(self.factor, whitened)
        return step, whitened @ whitened / 2
