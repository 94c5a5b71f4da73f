"""Algorithms 3 and 4 and the baseline SMD-SR, as compositions of a method and the wrappers."""

import functools

import optax

from sdgrad._methods import common
from sdgrad._methods.restart import PerStage, restart
from sdgrad._methods.sge import sge
from sdgrad._methods.smd import smd
from sdgrad._methods.sparsify import check_structure, sparsify
from sdgrad.geometry import Geometry
from sdgrad.sparsity import Structure


def multistage_sge(
    learning_rate: PerStage,
    every: PerStage,
    *,
    batch_size: PerStage | None = None,
    geometry: Geometry | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Multi-stage SGE (Algorithm 3 of arXiv:2307.01497): y_k = SGE(y_{k-1}, N steps, m_k).

    Feed it with `sdgrad.grad`. For the paper's exact rules, pass
    `**theory.multistage_plan(...)._asdict()`.

    Args:
        learning_rate, every, batch_size: 1/η, N and m_k, given by stage as in `restart`.
        geometry: as in `sge`.

    >>> import jax.numpy as jnp, sdgrad
    >>> opt = multistage_sge(0.1, every=10, batch_size=[8, 16, 32])
    >>> int(sdgrad.batch_size(opt.init(jnp.zeros(2))))
    8
    """
    method = functools.partial(sge, geometry=common.check_geometry(geometry), same_batch=True)
    return restart(method, every, learning_rate=learning_rate, batch_size=batch_size)


def sge_sr(
    learning_rate: PerStage,
    structure: Structure,
    every: PerStage,
    *,
    batch_size: PerStage | None = None,
    geometry: Geometry | None = None,
) -> optax.GradientTransformationExtraArgs:
    """SGE-SR (Algorithm 4 of arXiv:2307.01497): y_k = sparse(SGE(y_{k-1}, N steps, m_k)).

    Feed it with `sdgrad.grad`. For the paper's exact rules, pass
    `**theory.sge_sr_plan(...)._asdict()`.

    Args:
        learning_rate, every, batch_size: as in `multistage_sge`.
        structure: from `sdgrad.sparsity`.
        geometry: by default the structure's.

    >>> import jax.numpy as jnp, sdgrad
    >>> opt, params = sge_sr(1.0, sdgrad.sparsity.top_k(1), every=1), jnp.zeros(3)
    >>> updates, _ = opt.update(jnp.array([1.0, -3.0, 2.0]), opt.init(params), params)
    >>> jnp.sign(updates).tolist()
    [0.0, 1.0, 0.0]
    """
    check_structure(structure)
    geometry = geometry or structure.geometry
    stages = multistage_sge(learning_rate, every, batch_size=batch_size, geometry=geometry)
    return sparsify(stages, structure)


def smd_sr(
    learning_rate: PerStage,
    structure: Structure,
    every: PerStage,
    *,
    batch_size: PerStage | None = None,
    geometry: Geometry | None = None,
    averaging: common.Coefficient | None = None,
) -> optax.GradientTransformationExtraArgs:
    """SMD-SR (arXiv:2006.06365): mirror descent, its average sparsified after each stage.

    Its two phases are a `batch_size` that stays small and then doubles, such as
    `[1, 1, 1, 2, 4, 8]`.

    Args:
        averaging: as in `smd`; a schedule counts the steps of a stage. By default a stage ends at
            the mean of its iterates. With 1 it ends at the last, which is much faster while the
            error is above the noise.
        learning_rate, structure, every, batch_size, geometry: as in `sge_sr`.

    >>> import jax.numpy as jnp, sdgrad
    >>> opt, params = smd_sr(1.0, sdgrad.sparsity.top_k(1), every=1), jnp.zeros(3)
    >>> updates, _ = opt.update(jnp.array([1.0, -3.0, 2.0]), opt.init(params), params)
    >>> jnp.sign(updates).tolist()
    [0.0, 1.0, 0.0]
    """
    check_structure(structure)
    common.check_averaging(averaging)
    geometry = common.check_geometry(geometry or structure.geometry)
    method = functools.partial(smd, geometry=geometry, averaging=averaging)
    stages = restart(method, every, learning_rate=learning_rate, batch_size=batch_size)
    return sparsify(stages, structure)
