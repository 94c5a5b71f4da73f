"""Argument checks. Traced values pass, since they cannot be inspected."""

import contextlib
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad._tree import Tree


def number(name: str, value: Any, *, zero: bool = False, remedy: str = "") -> None:
    """Requires a finite scalar that is positive, or also zero if `zero`."""
    if isinstance(value, jax.core.Tracer):
        return
    wanted = "a non-negative" if zero else "a positive"
    remedy = remedy or f"pass {wanted}, finite number"
    is_array = isinstance(value, jax.Array | np.ndarray) and value.ndim == 0
    if isinstance(value, bool) or not (is_array or isinstance(value, numbers.Real)):
        raise TypeError(f"{name} must be a number, got {value!r}; {remedy}.")
    plain = float(np.asarray(value))
    if not math.isfinite(plain) or plain < 0 or (plain == 0 and not zero):
        raise ValueError(f"{name} must be {wanted}, finite number, got {value}; {remedy}.")


def untraced(name: str, value: Any) -> None:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} must be known before tracing; pass a Python number, or mark it static in jit."
        )


def count(name: str, value: Any, *, most: int | None = None, remedy: str = "") -> int:
    """Requires a whole number from 1 to `most` that is known before tracing."""
    untraced(name, value)
    span = "of at least 1" if most is None else f"from 1 to {most:,}"
    remedy = remedy or f"pass a whole number {span}"
    number(name, value, remedy=remedy)
    if value != int(value):
        raise TypeError(f"{name} must be a whole number, got {value}; {remedy}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} must be at most {most:,}, got {int(value):,}; {remedy}.")
    return int(value)


def rate(name: str, value: Any) -> None:
    if not callable(value):
        number(name, value, remedy="pass a positive float or an optax schedule")


def floating(params: Tree) -> None:
    """Requires floating-point leaves, real or complex."""
    for path, leaf in jax.tree.leaves_with_path(params):
        name, dtype = f"params{jax.tree_util.keystr(path)}", getattr(leaf, "dtype", type(leaf))
        if not (isinstance(leaf, float | complex) or jnp.issubdtype(dtype, jnp.inexact)):
            raise TypeError(
                f"{name} must be a real floating-point array or a complex one, got {dtype}; "
                "convert it with .astype(float), or leave it out of params."
            )


def fits(check: Callable[[Tree], None], params: Tree) -> None:
    """Has a geometry, a structure or a penalty check `params`, which may be only shapes."""
    leaves = jax.tree.leaves(params)
    if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves):
        jax.eval_shape(check, params)
    elif leaves:  # `optax.tree.map_params` calls `init` on a placeholder without any.
        check(params)


def key(value: Any) -> jax.Array:
    """One typed key, from a typed or raw key of any implementation."""
    typed = value
    if getattr(value, "dtype", None) == jnp.uint32:
        # Two words are Threefry's whatever the default is. Other raw keys are the default's.
        impl = "threefry2x32" if value.shape == (2,) else None
        with contextlib.suppress(TypeError):
            typed = jax.random.wrap_key_data(jnp.asarray(value), impl=impl)
    if not jnp.issubdtype(getattr(typed, "dtype", float), jax.dtypes.prng_key) or typed.shape:
        raise TypeError(
            f"key must be one JAX random key, got {value!r}; pass jax.random.key(seed), and use "
            "jax.vmap or sdgrad.trials for several."
        )
    return typed


def given(params: Tree, method: str) -> None:
    if params is None:
        raise ValueError(f"{method} needs params; call update(grads, state, params).")


def instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, got {value!r}; pass e.g. {example}.")
