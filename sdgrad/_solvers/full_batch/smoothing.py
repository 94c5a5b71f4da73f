"""Smoothing the kinks of a loss, such as those of the absolute, quantile and hinge losses.

Each max(a, b) in the loss's trace whose a and b are piecewise linear in the parameters becomes

    (a + b + √((a − b)² + μ²)) / 2,

with its own width μ (Chen and Harker, "A non-interior-point continuation method for linear
complementarity problems", 1993). `abs`, `minimum`, `clip`, and a choice between two linear pieces
by `where` or by an indicator are all maxima or minima, and a maximum along an axis is taken pair by
pair. A Euclidean norm √s becomes √(s + μ²). A width of 0 leaves the loss as it is.

For a convex loss f with smoothing f_μ ≥ f, the gradient of f_μ at x is an ε-subgradient of f with
ε = f_μ(x) − f(x). So the gap of f is at most ε more than the gap of f_μ.
"""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from sdgrad import _compat
from sdgrad._program import Program
from sdgrad._tree import Tree

# Beyond this many widths from a kink, smoothing changes the slope by less than float32 shows.
_REACH = 1e4
_KINKS = {"abs", "max", "min", "clamp"}
_COMPARISONS = {"lt", "le", "gt", "ge"}
_ENTRYWISE = {"convert_element_type", "add", "sub", "neg", "not", "mul", "div", "abs", "select_n"}
# These keep a sum of squares one, if their other operand is a constant or is one too.
_SUMS = {
    *("add", "reduce_sum", "mul", "div", "dot_general", "scatter-add"),
    *("convert_element_type", "reshape", "broadcast_in_dim", "squeeze", "transpose"),
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
_CURVED = {
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "tanh", "erf", "erfc", "lgamma"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "sin", "cos", "custom_jvp_call"),
}


class _Degree(enum.IntEnum):
    """How a value depends on the parameters."""

    CONSTANT = 0
    LINEAR = 1
    """Piecewise linear."""
    SQUARES = 2
    """A sum of squares of piecewise linear functions."""
    OTHER = 3


class _Value(NamedTuple):
    array: Any
    degree: _Degree = _Degree.CONSTANT
    switch: tuple[Any, Any, Any] | None = None
    """For a step function of the parameters: a test, and the constants if it fails and holds."""
    kinked: bool = False
    """Whether it has passed through a kink."""


def _is_piecewise_linear(jaxpr: Any) -> bool:
    own = all(step.primitive.name not in _CURVED | {"div"} for step in jaxpr.eqns)
    return own and all(map(_is_piecewise_linear, _compat.subjaxprs(jaxpr)))


def _has_exponential(jaxpr: Any) -> bool:
    """A maximum beside one is taken for the shift that keeps a softmax in range, which cancels."""
    return any(step.primitive.name == "exp" for step in jaxpr.eqns)


def _degree(step: Any, inputs: Sequence[_Value]) -> _Degree:
    name, degrees = step.primitive.name, [each.degree for each in inputs]
    highest, count = max(degrees, default=_Degree.CONSTANT), sum(map(bool, degrees))
    squares = name == "square" or (name == "integer_pow" and step.params["y"] == 2)
    squares |= name in _PRODUCTS and inputs[0].array is inputs[1].array
    if squares and highest is _Degree.LINEAR:
        return _Degree.SQUARES
    curved = name in _CURVED or (name in _PRODUCTS and count > 1)
    curved |= name == "div" and bool(degrees[1])
    curved |= highest is _Degree.SQUARES and (name not in _SUMS or _Degree.LINEAR in degrees)
    return _Degree.OTHER if curved and highest else highest


def _smooth_maximum(exact: Any, a: Any, b: Any, sign: Any, width: Any) -> Any:
    """`exact` is max(a, b), or min(a, b) where the sign is −1."""
    near, first = jnp.abs(a - b) < _REACH * width, sign * (a - b) > 0
    ratio = jnp.where(near, sign * jnp.where(first, a - b, b - a), 0)
    ratio /= jnp.where(width > 0, width, 1)
    excess = width / (2 * (jnp.sqrt(ratio**2 + 1) + ratio))
    return jnp.where(near, jnp.where(first, a, b) + sign * excess, exact)


class _Smoother:
    """Evaluates a trace, and numbers its kinks in the order in which it meets them."""

    def __init__(self, widths: jax.Array, measures: bool) -> None:
        self.widths, self.measures, self.count = widths, measures, 0
        self.may_cancel = False
        self.distances = jnp.zeros((2, len(widths)), widths.dtype)

    def _next_width(self, offsets: Any) -> Any:
        """That of a new kink, from which the rows lie at these offsets."""
        if self.measures:
            sizes = jnp.where(jnp.isfinite(offsets), jnp.abs(offsets), jnp.nan)
            found = jnp.stack([jnp.nanmean(sizes), jnp.nanmedian(sizes)])
            self.distances = self.distances.at[:, self.count].set(found.astype(self.widths.dtype))
        self.count += 1
        return self.widths[self.count - 1].astype(offsets.dtype)

    def _maximum(self, exact: Any, a: Any, b: Any, sign: Any = 1) -> Any:
        a, b = (jnp.broadcast_to(each, exact.shape) for each in (a, b))
        return _smooth_maximum(exact, a, b, jnp.asarray(sign, exact.dtype), self._next_width(a - b))

    def _along_axes(self, exact: Any, values: Any, axes: Sequence[int], sign: int) -> Any:
        """The maximum, or the minimum if the sign is −1."""
        values = sign * jnp.moveaxis(values, axes, range(len(axes))).reshape(-1, *exact.shape)
        width = self._next_width(values - sign * exact[None])
        while half := len(values) // 2:
            a, b, odd = jnp.split(values, [half, 2 * half])
            values = jnp.concatenate([_smooth_maximum(jnp.maximum(a, b), a, b, 1, width), odd])
        return sign * values[0]

    def _norm(self, exact: Any, squares: Any) -> Any:
        """At 0, where JAX's derivative is NaN, this has the subgradient 0."""
        self.may_cancel = True  # The root of a mean of squares is seldom at its kink.
        squares = squares + self._next_width(exact) ** 2
        return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))

    def _choice(self, exact: Any, test: Any, failed: Any, held: Any) -> Any:
        """A continuous choice between two linear pieces is their maximum or their minimum."""
        other = jnp.where(test, failed, held)
        return self._maximum(exact, failed, held, jnp.where(exact >= other, 1, -1))

    def _smoothed(self, name: str, exact: Any, inputs: Sequence[_Value]) -> Any:
        """None if the operation is not a kink."""
        arrays, steps = [x.array for x in inputs], [x for x in inputs if x.switch]
        others = [x for x in inputs if not x.switch]
        if not all(jnp.issubdtype(jnp.result_type(x.array), jnp.floating) for x in others):
            return None
        degree = max((x.degree for x in others), default=_Degree.CONSTANT)
        # `logsumexp` takes a maximum with −∞, and the absolute value of a positive sum.
        infinite = any(not isinstance(x, jax.Array) and np.isinf(x).all() for x in arrays)
        if degree is not _Degree.LINEAR or infinite or not exact.size:
            return None
        if name == "abs":
            return self._maximum(exact, arrays[0], -arrays[0])
        if name in ("max", "min"):
            return self._maximum(exact, *arrays, 1 if name == "max" else -1)  # type: ignore[call-arg]
        if name == "clamp":
            raised = self._maximum(jnp.maximum(*arrays[:2]), *arrays[:2])
            return self._maximum(jnp.minimum(raised, arrays[2]), raised, arrays[2], -1)
        if len(steps) == 1 and steps[0].switch:
            test, failed, held = steps[0].switch
            if name == "select_n" and inputs[0].switch:
                return self._choice(exact, *arrays)
            if name == "mul":
                factor = others[0].array
                pieces = (jax.lax.mul(failed, factor), jax.lax.mul(held, factor))
                return self._choice(exact, jnp.broadcast_to(test, exact.shape), *pieces)
        return None

    def _branches(self, step: Any, inputs: Sequence[_Value]) -> list[_Value]:
        before = self.distances

        def branch(closed: Any) -> Any:
            def run() -> Any:
                self.distances = before
                outputs = self.run(closed, inputs[1:])
                return [x.array for x in outputs], self.distances

            return run

        branches = [branch(closed) for closed in step.params["branches"]]
        arrays, self.distances = jax.lax.switch(inputs[0].array, branches)
        return [_Value(array, _Degree.OTHER) for array in arrays]

    def _apply(self, jaxpr: Any, step: Any, inputs: Sequence[_Value]) -> list[_Value]:
        name, depends = step.primitive.name, any(each.degree for each in inputs)
        if name in ("jit", "pjit"):
            return self.run(step.params["jaxpr"], inputs)
        if name in ("checkpoint", "remat2"):
            return self.run(_Closed(step.params["jaxpr"], []), inputs)
        if name == "custom_jvp_call" and _is_piecewise_linear(step.params["call_jaxpr"].jaxpr):
            return self.run(step.params["call_jaxpr"], inputs)  # As `relu` is.
        if name == "cond" and depends and step.params.get("branches_platforms") is None:
            return self._branches(step, inputs)

        def bind(arrays: Sequence[Any]) -> list[Any]:
            pairs = zip(step.invars, arrays, strict=True)
            given = {atom: x for atom, x in pairs if not isinstance(atom, Literal)}
            alone = jaxpr.replace(constvars=[], invars=[*given], outvars=step.outvars, eqns=[step])
            return jax.core.eval_jaxpr(alone, [], *given.values())

        outputs, switches = bind([x.array for x in inputs]), [x.switch for x in inputs if x.switch]
        if name in _COMPARISONS and depends:
            (test,) = outputs
            return [_Value(test, _Degree.OTHER, (test, jnp.zeros_like(test), jnp.ones_like(test)))]
        if name in _ENTRYWISE and len(switches) == sum(x.degree > 0 for x in inputs) == 1:
            sides = (bind([x.switch[i] if x.switch else x.array for x in inputs]) for i in (1, 2))
            return [_Value(outputs[0], _Degree.OTHER, (switches[0][0], *(x[0] for x in sides)))]  # type: ignore[arg-type]
        if name in _KINKS | {"select_n", "mul"}:
            smoothed = self._smoothed(name, outputs[0], inputs)
            if smoothed is not None:
                return [_Value(smoothed, max(x.degree for x in inputs if not x.switch))]
        if name == "sqrt" and inputs[0].degree is _Degree.SQUARES:
            return [_Value(self._norm(outputs[0], inputs[0].array), _Degree.OTHER)]
        if name in ("reduce_max", "reduce_min") and depends and not _has_exponential(jaxpr):
            exact, sign = outputs[0], 1 if name == "reduce_max" else -1
            if jnp.issubdtype(exact.dtype, jnp.floating) and inputs[0].array.size:
                outputs = [self._along_axes(exact, inputs[0].array, step.params["axes"], sign)]
        return [_Value(array, _degree(step, inputs)) for array in outputs]

    def run(self, closed: Any, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr, constants = closed.jaxpr, map(_Value, closed.consts)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Any) -> _Value:
            return _Value(atom.val) if isinstance(atom, Literal) else known[atom]

        for step in jaxpr.eqns:
            inputs, before = [*map(read, step.invars)], self.count
            outputs = self._apply(jaxpr, step, inputs)
            if step.primitive.name not in ("jit", "pjit", "checkpoint", "remat2"):
                linear = [x for x in inputs if x.kinked and x.degree is _Degree.LINEAR]
                curved = any(x.degree > _Degree.LINEAR for x in outputs)
                self.may_cancel |= (
                    bool(linear) and curved and step.primitive.name not in ("add", "sub")
                )
                outputs = [x._replace(kinked=bool(linear) or self.count > before) for x in outputs]
            known.update(zip(step.outvars, outputs, strict=True))
        return [*map(read, jaxpr.outvars)]


class _Closed(NamedTuple):
    jaxpr: Any
    consts: list[Any]


def _run(smoother: _Smoother, loss: Program, params: Tree, batch: Tree) -> jax.Array:
    inputs = [_Value(leaf, _Degree.LINEAR) for leaf in jax.tree.leaves(params)]
    inputs += map(_Value, jax.tree.leaves(batch))
    return smoother.run(_Closed(loss.operations.jaxpr, loss.constants), inputs)[0].array


def smoothed(loss: Program, widths: jax.Array, params: Tree, batch: Tree) -> jax.Array:
    """f_μ, with a width for each kink."""
    if not len(widths):
        return loss(params, batch)
    return _run(_Smoother(widths, measures=False), loss, params, batch)


def distances(loss: Program, widths: jax.Array, params: Tree, batch: Tree) -> jax.Array:
    """For each kink, the mean and the median of |a − b|, as two rows."""
    smoother = _Smoother(jnp.zeros_like(widths), measures=True)
    _run(smoother, loss, params, batch)
    return smoother.distances


def count_kinks(loss: Program, params: Tree, batch: Tree) -> tuple[int, bool]:
    """Their number, and whether the gradient surely jumps at them.

    It may not if a kink meets a nonlinear operation, as in Huber's loss and the squared hinge.
    """
    found = []

    def run(params: Tree, batch: Tree) -> None:
        smoother = _Smoother(jnp.zeros(1), measures=False)  # JAX clips an index that is too large.
        _run(smoother, loss, params, batch)
        found.append((smoother.count, smoother.count > 0 and not smoother.may_cancel))

    jax.eval_shape(run, params, batch)
    return found[0]
