"""`recover` and `minimize`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from sdgrad import _checks, _tree
from sdgrad._adaptive import calibration
from sdgrad._adaptive.policy import Policy
from sdgrad._drivers import drive
from sdgrad._drivers.result import Result
from sdgrad._methods.common import check_geometry
from sdgrad._methods.sparsify import check_structure
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry, euclidean
from sdgrad.geometry._power import PowerGeometry
from sdgrad.oracles import Oracle
from sdgrad.sparsity import Structure

LEAST_BUDGET = 100
# The most of the budget for each kind of calibration, and the largest dimension for a full basis.
_CALIBRATION_SHARE = 0.12
_BASIS_DIMENSION = 512


def make_policy(
    params: Tree,
    budget: int,
    structure: Structure | None,
    geometry: Geometry,
    *,
    rescale: bool = True,
    **settings: Any,
) -> Policy:
    """The policy for a problem's shape. It depends on the budget only through broad classes."""
    if budget < LEAST_BUDGET:
        raise ValueError(
            f"budget ({budget}) is too small to measure the problem; pass at least {LEAST_BUDGET}."
        )
    if settings.get("tol") is not None:
        _checks.untraced("tol", settings["tol"])
        _checks.number("tol", settings["tol"])
        settings["tol"] = float(settings["tol"])
    drive.check_metric(settings.get("metric"))
    (structure or geometry).check(params)
    if structure is not None and isinstance(geometry, PowerGeometry):
        # A whole exponent makes each step faster, and serves as well.
        geometry = dataclasses.replace(geometry, dual_exponent=round(geometry.exponents(params)[1]))

    unit = 1 if budget < 4000 else 4 if budget < 20_000 else 16 if budget < 10**8 else 256
    affordable = _CALIBRATION_SHARE * budget
    free = rescale and structure is None and geometry == euclidean()
    scalable = free or (rescale and structure is not None and structure.scalable)
    rounds = min(
        int(affordable / (unit * (calibration.SCALE_PROBES + 1))), calibration.SCALE_ROUNDS
    )
    dimension = _tree.size(params)
    basis_batch = affordable / (
        calibration.BASIS_ROUNDS * (calibration.basis_probes(dimension) + 1)
    )
    has_basis = free and 1 < dimension <= _BASIS_DIMENSION and basis_batch >= 1
    return Policy(
        geometry,
        structure,
        unit,
        scale_rounds=rounds if scalable else 0,
        basis_batch=(4 if basis_batch >= 8 else 1) if has_basis else 0,
        large=budget > drive.UNLIMITED,
        **settings,
    )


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
) -> Result:
    """Finds a sparse, group-sparse or low-rank minimiser, with nothing to tune.

    It runs SGE-SR with steps, batches and stage lengths set from what the oracle returns, then
    averages on the support while still admitting to it. The paper's guarantees cover its exact
    rules, not this policy. It works under `jit` and `vmap`.

    Args:
        oracle: from `sdgrad.oracles` or `sdgrad.problems`.
        params: the starting point.
        structure: from `sdgrad.sparsity`. Its level is an upper bound: atoms that cannot be told
            from noise are left out.
        key: a JAX random key.
        budget: the most observations to draw, probes and rejected stages included.
        tol: stop once two stages in a row change the answer by less than this part of its norm.
        refine: if false, every stage is a stage of the paper's SGE-SR.
        rescale: even out the coordinates' curvatures first. If false, the geometry is the paper's.
        metric: a function of the answer, recorded after each stage in `result.history.metric`.
        mesh, checkpoint, progress: as in `solve`.

    Returns:
        A `Result` whose history is a `Stages`.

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
    policy = make_policy(params, budget, structure, structure.geometry, **settings)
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
        geometry: the norm and the feasible set; Euclidean and unconstrained by default. Only the
            default is rescaled, and in up to 512 dimensions also decorrelated.
        refine: if false, every stage is a stage of multi-stage SGE, without averaging.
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
    policy = make_policy(params, budget, None, check_geometry(geometry), **settings)
    return drive.drive(
        policy, oracle, params, key, budget, mesh=mesh, checkpoint=checkpoint, progress=progress
    )
