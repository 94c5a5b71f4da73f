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
    """Finds a sparse, group-sparse or low-rank minimiser, with nothing to tune::

        minimise  E[loss(x, batch)] + penalty(x)   over the x of this structure

    On arrays the loss is that of all the rows, and the method is hard thresholding with a refit. On
    a stream it is SGE-SR (Algorithm 4 of arXiv:2307.01497), and then Newton steps on a working set.
    A success status comes only from a check of the answer. The units of the data do not matter. The
    paper's guarantees cover its exact rules, and not this call. It works under `jit` and `vmap`,
    and a sparse answer can be differentiated.

    Args:
        oracle: from `sdgrad.oracles` or `sdgrad.problems`.
        params: the starting point. Complex entries count by modulus.
        structure: from `sdgrad.sparsity`. Its level is an upper bound: coefficients that cannot be
            told from noise are left out.
        key: a JAX random key. With `from_arrays` it is optional.
        budget: the most observations to draw. With `from_arrays` it is optional, and the rows are
            sampled only if it is less than their number.
        tol: stop once the estimated error is within this part of the answer's norm.
        refine: if false, every stage is a stage of the paper's SGE-SR.
        rescale: even out the coordinates in the stages of SGE; Newton's steps need no such help. If
            this and `refine` are both false, the method is the paper's.
        metric: a function of the answer, recorded after each stage in `result.history.metric`.
        mesh, checkpoint, progress: as in `solve`.
        geometry: for SGE-SR; by default the structure's. It may bound each coordinate, as
            `geometry.l1(lower=0)` does, if the structure is `top_k` or `top_groups`.
        penalty: a ridge, from `sdgrad.penalties.l2`.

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
    """Minimises a convex loss, with nothing to tune::

        minimise  E[loss(x, batch)] + penalty(x)   over the geometry's feasible set

    On arrays the loss is that of all the rows, and the method is Newton's, L-BFGS or FISTA. On a
    stream it is streaming Newton (Luo and Song, 2020) or, for many coefficients, averaged SGE. A
    success status comes only from a check of the answer. It works under `jit` and `vmap`, and the
    answer can be differentiated.

    Args:
        geometry: the norm and the feasible set; Euclidean and unconstrained by default. The answer
            meets active constraints exactly.
        refine: if false, every stage is a stage of the paper's multi-stage SGE.
        penalty: from `sdgrad.penalties`. `l1`, `l2` and `elastic_net` may go with bounds. The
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
