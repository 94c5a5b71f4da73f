"""`recover` and `minimize`."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from sdgrad import _control
from sdgrad._drivers import drive
from sdgrad._drivers.result import Result
from sdgrad._methods.sparsify import check_structure
from sdgrad._solvers import choose, transformed
from sdgrad._solvers.call import Call, prepare
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry
from sdgrad.oracles import Oracle
from sdgrad.penalties import Penalty
from sdgrad.sparsity import Structure


def _run(call: Call, **options: Any) -> Result:
    solve: Any = transformed.solve if _control.is_tracing() else choose.solve
    return solve(call, **options)._map(call.pairs.join)


def recover(
    oracle: Oracle,
    params: Tree,
    structure: Structure,
    *,
    key: jax.Array | None = None,
    budget: int | None = None,
    tol: float | None = None,
    refine: bool = True,
    rescale: bool = True,
    metric: Callable[[Tree], Tree] | None = None,
    mesh: Mesh | None = None,
    checkpoint: drive.Folder | None = None,
    progress: bool = False,
    geometry: Geometry | None = None,
    penalty: Penalty | None = None,
) -> Result:
    """Finds a sparse, group-sparse or low-rank minimiser, with nothing to tune.

    It searches with SGE-SR, refines by Newton steps on a working set, and reports `NOISE_FLOOR`
    only if fresh rows cannot tell the answer from the optimum. The units of the data do not
    matter. The paper's guarantees cover its exact rules, not this policy. It works under `jit` and
    `vmap`.

    Args:
        oracle: from `sdgrad.oracles` or `sdgrad.problems`.
        params: the starting point. Complex entries count by modulus.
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
    settings: dict[str, Any] = {"rescale": rescale, "refine": refine, "tol": tol, "metric": metric}
    options = {"mesh": mesh, "checkpoint": checkpoint, "progress": progress}
    return _run(
        prepare(oracle, params, key, budget, structure, geometry, penalty=penalty, **settings),
        **options,
    )


def minimize(
    oracle: Oracle,
    params: Tree,
    geometry: Geometry | None = None,
    *,
    key: jax.Array | None = None,
    budget: int | None = None,
    tol: float | None = None,
    refine: bool = True,
    rescale: bool = True,
    metric: Callable[[Tree], Tree] | None = None,
    mesh: Mesh | None = None,
    checkpoint: drive.Folder | None = None,
    progress: bool = False,
    penalty: Penalty | None = None,
) -> Result:
    """Minimises a convex expected loss, with nothing to tune: `recover` without the sparsity.

    Args:
        geometry: the norm and the feasible set; Euclidean and unconstrained by default. The answer
            meets active constraints exactly.
        refine: if false, every stage is a stage of multi-stage SGE.
        penalty: from `sdgrad.penalties`, added to the mean loss; it cannot go with a geometry. The
            answer has its exact zeros, and the standard errors take those as given. Another weight
            compiles nothing, and `vmap` over the weight gives a path.
        oracle, params, key, budget, tol, rescale, metric, mesh, checkpoint, progress: as in
            `recover`.

    >>> import jax, jax.numpy as jnp, sdgrad
    >>> problem = sdgrad.problems.sparse_glr(jax.random.key(0), n=20, s=20, condition=1000.0)
    >>> result = minimize(problem.oracle, jnp.zeros(20), key=jax.random.key(1), budget=50_000)
    >>> bool(problem.error(result.params) < 2 * problem.known_support_error(50_000))
    True
    """
    settings: dict[str, Any] = {"rescale": rescale, "refine": refine, "tol": tol, "metric": metric}
    options = {"mesh": mesh, "checkpoint": checkpoint, "progress": progress}
    return _run(
        prepare(oracle, params, key, budget, None, geometry, penalty=penalty, **settings), **options
    )
