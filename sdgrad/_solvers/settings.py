"""What a checkpoint of `minimize` or `recover` must have been saved with."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from sdgrad import _tree
from sdgrad._drivers import fingerprint
from sdgrad._drivers.checkpoint import pattern, sketch
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry
from sdgrad.penalties import Penalty
from sdgrad.sparsity import Structure


@dataclasses.dataclass(frozen=True)
class Settings:
    """A call's static arguments. They are the same whichever solver serves it."""

    geometry: Geometry
    structure: Structure | None
    tol: float | None
    refine: bool
    rescale: bool
    metric: Callable[[Tree], Tree] | None

    def describe(self, params: Tree, penalty: Penalty | None) -> dict[str, Any]:
        probe, geometry, structure = pattern(params), self.geometry, self.structure
        functions: dict[str, Any] = {
            "structure (its rule)": structure and structure.project,
            "geometry (its mirror map)": lambda dual: geometry.mirror(dual, dual),
            "metric function": self.metric,
        }
        traces = {name: f and fingerprint.traced(f, params) for name, f in functions.items()}
        driver = "recover" if structure else "minimize"
        if penalty is not None:
            driver += " with a penalty"
            traces["penalty"] = fingerprint.traced(
                lambda h, x: h.prox(x, 1.0), params, data=penalty
            )
        settings = {
            "driver": driver,
            "structure": structure and sketch(structure.project(probe)),
            "geometry": sketch(geometry.mirror(probe, _tree.widen(params))[0]),
            "tol": self.tol,
            "refine": self.refine,
            "rescaling": self.rescale,
            "metric": self.metric and str(jax.tree.structure(jax.eval_shape(self.metric, params))),
        }
        return settings | traces
