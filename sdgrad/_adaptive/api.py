"""`recover` and `minimize`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from sdgrad import _checks, _control, _tree
from sdgrad._adaptive.feasible import Feasible, Kind
from sdgrad._adaptive.policy import Policy
from sdgrad._adaptive.refinement import Refiner
from sdgrad._adaptive.search import Searcher
from sdgrad._drivers import drive
from sdgrad._drivers.result import Result
from sdgrad._methods.common import check_geometry
from sdgrad._methods.sparsify import check_structure
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry, euclidean
from sdgrad.geometry._power import PowerGeometry
from sdgrad.oracles._base import Oracle, as_oracle
from sdgrad.sparsity import Structure
from sdgrad.sparsity._coordinates import TopK

LEAST_BUDGET = 100
# Without a sampler to compile, batches need no coarser grain than this.
LEAST_UNIT = 4


def make_policy(
    oracle: Oracle,
    params: Tree,
    budget: int,
    structure: Structure | None,
    geometry: Geometry | None,
    *,
    tol: float | None = None,
    refine: bool = True,
    rescale: bool = True,
    metric: Callable[[Tree], Tree] | None = None,
) -> Policy:
    """Checks the arguments, and chooses how to refine."""
    if budget < LEAST_BUDGET:
        raise ValueError(
            f"budget ({budget}) is too small to measure the problem; pass at least {LEAST_BUDGET}."
        )
    if tol is not None:
        _checks.untraced("tol", tol)
        _checks.number("tol", tol)
        tol = float(tol)
    drive.check_metric(metric)
    if structure is not None:
        check_structure(structure)
        structure.check(params)
    geometry = structure.geometry if structure and geometry is None else check_geometry(geometry)
    geometry.check(params)
    if structure is not None and isinstance(geometry, PowerGeometry):
        # A whole exponent makes each step faster, and serves as well.
        geometry = dataclasses.replace(geometry, dual_exponent=round(geometry.exponents(params)[1]))
    feasible = Feasible.of(geometry, params)
    if structure is not None:
        feasible = _check_bounds(structure, feasible, params)

    access = as_oracle(oracle)._access(params)
    refiner = Refiner.of(structure, feasible, access, params, tol) if refine else None
    scalable = feasible.kind in (Kind.FREE, Kind.BOX) and (structure is None or structure.scalable)
    rescales = rescale and scalable and refiner is None
    if feasible.kind is Kind.BOX and (refine or rescale or not isinstance(structure, TopK | None)):
        # Clipping a free step allows rescaling, and costs far less than the exact mirror map.
        geometry = structure.geometry if structure else euclidean()
    averages, unit = refine and refiner is None, max(access.piece, LEAST_UNIT)
    searcher = Searcher(
        geometry, feasible, structure, unit, refiner is not None, averages, rescales, tol
    )
    return Policy(searcher, refiner, refine, rescale, metric, budget > drive.UNLIMITED)


def _check_bounds(structure: Structure, feasible: Feasible, params: Tree) -> Feasible:
    """Thresholding must not leave the feasible set."""
    if feasible.kind is Kind.OPAQUE and type(feasible.geometry) is type(structure.geometry):
        return Feasible(feasible.geometry, Kind.FREE)
    if feasible.kind is Kind.FREE:
        return feasible
    if feasible.kind is not Kind.BOX or not structure.scalable:
        raise ValueError(
            "geometry must be free, or bound each coordinate of top_k or top_groups; pass e.g. "
            "sdgrad.geometry.l1(lower=0), or use solve with sge_sr for other sets."
        )
    with _control.eagerly():
        model = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), params)
        nearest = _tree.split(feasible.project(_tree.flatten(model), model), model)
        exempt = structure.restrict(structure.support(model, 1, 0, 0.0), nearest)
        excluded = _tree.largest(_tree.subtract(nearest, exempt)) > 0
    if not isinstance(excluded, jax.core.Tracer) and excluded:
        raise ValueError(
            "geometry's bounds exclude 0, so nothing is sparse; pass lower ≤ 0 ≤ upper."
        )
    return feasible


def recover(
    oracle: Oracle,
    params: Tree,
    structure: Structure,
    *,
    key: jax.Array,
    budget: int,
    tol: float | None = None,
    refine: bool = True,
    rescale: bool = True,
    metric: Callable[[Tree], Tree] | None = None,
    mesh: Mesh | None = None,
    checkpoint: drive.Folder | None = None,
    progress: bool = False,
    geometry: Geometry | None = None,
) -> Result:
    """Finds a sparse, group-sparse or low-rank minimiser, with nothing to tune.

    It searches with SGE-SR, refines by Newton steps on a working set, and reports `NOISE_FLOOR`
    only if fresh rows cannot tell the answer from the optimum. The units of the data do not
    matter. The paper's guarantees cover its exact rules, not this policy. It works under `jit` and
    `vmap`.

    Args:
        oracle: from `sdgrad.oracles` or `sdgrad.problems`.
        params: the starting point.
        structure: from `sdgrad.sparsity`. Its level is an upper bound: atoms that cannot be told
            from noise are left out.
        key: a JAX random key.
        budget: the most observations to draw, probes and rejected stages included.
        tol: stop once the estimated error is within this part of the answer's norm.
        refine: if false, every stage is a stage of the paper's SGE-SR.
        rescale: even out the coordinates in the stages of SGE; Newton's steps need no such help. If
            this and `refine` are both false, the method is the paper's.
        metric: a function of the answer, recorded after each stage in `result.history.metric`.
        mesh, checkpoint, progress: as in `solve`.
        geometry: for the search; by default the structure's. It may bound each coordinate, as
            `geometry.l1(lower=0)` does, if the structure is `top_k` or `top_groups`.

    Returns:
        A `Result` with `standard_errors`, whose history is a `Stages`. Its answer is the start
        unless the rows show a better one.

    >>> import jax, jax.numpy as jnp, sdgrad
    >>> problem = sdgrad.problems.sparse_glr(jax.random.key(0), n=2000, s=10, noise=0.01)
    >>> result = recover(
    ...     problem.oracle, jnp.zeros(2000), sdgrad.sparsity.top_k(10),
    ...     key=jax.random.key(1), budget=50_000,
    ... )
    >>> result.message
    'reached the noise floor'
    >>> bool(problem.error(result.params) < 2 * problem.known_support_error(50_000))
    True
    """
    check_structure(structure)
    params, key, budget = drive.check_run(params, key, budget)
    settings: dict[str, Any] = {"rescale": rescale, "refine": refine, "tol": tol, "metric": metric}
    policy = make_policy(oracle, params, budget, structure, geometry, **settings)
    return drive.drive(
        policy, oracle, params, key, budget, mesh=mesh, checkpoint=checkpoint, progress=progress
    )


def minimize(
    oracle: Oracle,
    params: Tree,
    geometry: Geometry | None = None,
    *,
    key: jax.Array,
    budget: int,
    tol: float | None = None,
    refine: bool = True,
    rescale: bool = True,
    metric: Callable[[Tree], Tree] | None = None,
    mesh: Mesh | None = None,
    checkpoint: drive.Folder | None = None,
    progress: bool = False,
) -> Result:
    """Minimises a convex expected loss, with nothing to tune: `recover` without the sparsity.

    Args:
        geometry: the norm and the feasible set; Euclidean and unconstrained by default. The answer
            meets active constraints exactly.
        refine: if false, every stage is a stage of multi-stage SGE.
        oracle, params, key, budget, tol, rescale, metric, mesh, checkpoint, progress: as in
            `recover`.

    >>> import jax, jax.numpy as jnp, sdgrad
    >>> problem = sdgrad.problems.sparse_glr(jax.random.key(0), n=20, s=20, condition=1000.0)
    >>> result = minimize(problem.oracle, jnp.zeros(20), key=jax.random.key(1), budget=50_000)
    >>> bool(problem.error(result.params) < 2 * problem.known_support_error(50_000))
    True
    """
    params, key, budget = drive.check_run(params, key, budget)
    settings: dict[str, Any] = {"rescale": rescale, "refine": refine, "tol": tol, "metric": metric}
    policy = make_policy(oracle, params, budget, None, geometry, **settings)
    return drive.drive(
        policy, oracle, params, key, budget, mesh=mesh, checkpoint=checkpoint, progress=progress
    )
