"""Accelerated stochastic approximation under state-dependent noise, for JAX and optax."""

from sdgrad import geometry, oracles, penalties, problems, sparsity, theory
from sdgrad._drivers.result import History, Result, Status
from sdgrad._drivers.solve import solve
from sdgrad._drivers.trials import deciles, trials
from sdgrad._methods.auto import auto_sge
from sdgrad._methods.auto_state import AutoSGEState
from sdgrad._methods.gradients import grad, value_and_grad
from sdgrad._methods.multistage import multistage_sge, sge_sr, smd_sr
from sdgrad._methods.restart import RestartState, batch_size, restart
from sdgrad._methods.sagd import SAGDState, sagd
from sdgrad._methods.sge import SGEState, sge
from sdgrad._methods.smd import SMDState, smd
from sdgrad._methods.sparsify import SparsifyState, sparsify
from sdgrad._methods.states import eval_params
from sdgrad._solvers.api import minimize, recover
from sdgrad._solvers.assess import Assessment, assess
from sdgrad._solvers.history import Phase, Stages

__version__ = "0.1.0"

__all__ = [
    "Assessment",
    "AutoSGEState",
    "History",
    "Phase",
    "RestartState",
    "Result",
    "SAGDState",
    "SGEState",
    "SMDState",
    "SparsifyState",
    "Stages",
    "Status",
    "assess",
    "auto_sge",
    "batch_size",
    "deciles",
    "eval_params",
    "geometry",
    "grad",
    "minimize",
    "multistage_sge",
    "oracles",
    "penalties",
    "problems",
    "recover",
    "restart",
    "sagd",
    "sge",
    "sge_sr",
    "smd",
    "smd_sr",
    "solve",
    "sparsify",
    "sparsity",
    "theory",
    "trials",
    "value_and_grad",
]
