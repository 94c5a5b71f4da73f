"""The arguments of `minimize`, `recover` and `assess`, checked and in one form."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _checks, _control, _tree
from sdgrad._drivers import drive
from sdgrad._methods.common import check_geometry
from sdgrad._methods.sparsify import check_structure
from sdgrad._solvers.feasible import Feasible, Kind
from sdgrad._solvers.pairs import Pairs
from sdgrad._solvers.settings import Settings
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry, euclidean
from sdgrad.geometry._power import PowerGeometry
from sdgrad.oracles._arrays import Arrays
from sdgrad.oracles._base import Oracle, as_oracle
from sdgrad.penalties import ElasticNet, Penalty, from_prox
from sdgrad.sparsity import Structure


class Call(NamedTuple):
    """A call's arguments, checked, with real parameters."""

    oracle: Oracle
    params: Tree
    key: jax.Array
    budget: int | None
    pairs: Pairs
    penalty: Penalty | None
    feasible: Feasible
    settings: Settings


@_control.allowing_transfers
def prepare(
    oracle: Oracle,
    params: Tree,
    key: jax.Array | None,
    budget: int | None,
    structure: Structure | None,
    geometry: Geometry | None,
    metric: Any = None,
    penalty: Penalty | None = None,
    *,
    tol: float | None = None,
    refine: bool = True,
    rescale: bool = True,
) -> Call:
    if structure is not None:
        check_structure(structure)
    if (key is None or budget is None) and not isinstance(as_oracle(oracle), Arrays):
        raise TypeError(
            "key and budget may be left out only with from_arrays, since a stream has no end; pass "
            "e.g. key=jax.random.key(0), budget=100_000."
        )
    pairs, key = Pairs.of(params), np.zeros(2, np.uint32) if key is None else key  # type: ignore[assignment]
    real, key, checked = drive.check_run(pairs.split(params), key, 1 if budget is None else budget)  # type: ignore[arg-type]
    oracle, geometry = as_oracle(pairs.oracle(oracle)), pairs.geometry(geometry)
    structure, metric = pairs.structure(structure, params), pairs.function(metric)
    if tol is not None:
        _checks.untraced("tol", tol)
        _checks.number("tol", tol)
        tol = float(tol)
    drive.check_metric(metric)
    feasible = _feasible(real, structure, geometry)
    if penalty is not None:
        penalty = _checked_penalty(penalty, feasible, structure, params, refine)
    settings = Settings(feasible.geometry, structure, tol, refine, rescale, metric)
    return Call(oracle, real, key, budget and checked, pairs, penalty, feasible, settings)


def _feasible(params: Tree, structure: Structure | None, geometry: Geometry | None) -> Feasible:
    if structure is not None:
        structure.check(params)
    given = geometry is not None
    geometry = structure.geometry if structure and not given else check_geometry(geometry)
    geometry.check(params)
    if structure is not None and isinstance(geometry, PowerGeometry):
        # A whole exponent makes each step faster, and serves as well.
        geometry = dataclasses.replace(geometry, dual_exponent=round(geometry.exponents(params)[1]))
    feasible = Feasible.of(geometry, params)
    if structure is not None and given and feasible.kind is not Kind.FREE:
        _check_bounds(structure, feasible, params)
    elif structure is not None and feasible.kind is Kind.OPAQUE:
        feasible = Feasible(geometry, Kind.FREE)  # A structure's own geometry is only a norm.
    return feasible


def _checked_penalty(
    penalty: Penalty, feasible: Feasible, structure: Structure | None, params: Tree, refine: bool
) -> Penalty:
    """As a pytree, whose arrays are its weights."""
    _checks.instance("penalty", penalty, Penalty, "sdgrad.penalties.l1(0.01)")
    separable = isinstance(penalty, ElasticNet)
    ridge = (
        isinstance(penalty, ElasticNet)
        and not isinstance(penalty.l1, jax.core.Tracer)
        and not penalty.l1
    )
    if structure is not None and not ridge:
        raise ValueError(
            "recover takes only a ridge as its penalty; pass sdgrad.penalties.l2(weight), or use "
            "minimize for a penalty that itself makes the answer sparse."
        )
    free = structure is not None or feasible.geometry == euclidean()
    if not (free or (separable and feasible.kind is Kind.BOX)):
        raise ValueError(
            "A penalty's prox is Euclidean, so this geometry cannot take one; bounds on each "
            "coordinate go with l1, l2 and elastic_net, and any other constraint goes in the prox "
            "of penalties.from_prox."
        )
    if _tree.is_complex(params) or not refine:
        raise ValueError(
            "penalty needs real params and refine=True; otherwise pass it to sdgrad.sge, and that "
            "to solve."
        )
    penalty.check(params)
    if jax.tree_util.all_leaves([penalty]):
        return from_prox(penalty.prox, penalty.value)

    def cast(weight: Any) -> Any:  # One that is known stays so, since a zero simplifies the solver.
        xp = jnp if isinstance(weight, jax.core.Tracer) else np
        return xp.asarray(weight, _tree.wide_dtype(params))

    return jax.tree.map(cast, penalty)


def _check_bounds(structure: Structure, feasible: Feasible, params: Tree) -> None:
    """Thresholding must not leave the feasible set."""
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
