"""Names that moved between the versions of JAX that we support."""

from collections.abc import Callable
from typing import Any

import jax
import jax.experimental
import jax.extend


def _find(name: str, new_home: Any, old_home: Any) -> Callable[..., Any]:
    return getattr(new_home if hasattr(new_home, name) else old_home, name)


# XLA's older CPU emitters compile a loop of many small kernels a third faster. An unknown option is
# an error, so it is given only to the versions that are known to have it.
QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
enable_x64 = _find("enable_x64", jax, jax.experimental)
get_opaque_trace_state = _find("get_opaque_trace_state", jax.extend.core, jax.core)
subjaxprs = _find("subjaxprs", jax.extend.core, jax.core)


def without_constants(closed: Any) -> Any:
    """A closed jaxpr's operations alone."""
    if closed.jaxpr is not closed:
        return closed.jaxpr
    # From JAX 0.11 there is one class, whose constant inputs are those that have a value.
    return closed.replace(consts=[None] * len(closed.consts))


try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:  # JAX plans to replace it, and `pure_callback` serves in its place.
    buffer_callback = None  # type: ignore[assignment]
