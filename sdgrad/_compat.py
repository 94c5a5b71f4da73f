"""Names that moved between the versions of JAX that we support."""

from collections.abc import Callable
from typing import Any

import jax
import jax.experimental
import jax.extend


def _find(name: str, new_home: Any, old_home: Any) -> Callable[..., Any]:
    return getattr(new_home if hasattr(new_home, name) else old_home, name)


enable_x64 = _find("enable_x64", jax, jax.experimental)
get_opaque_trace_state = _find("get_opaque_trace_state", jax.extend.core, jax.core)
subjaxprs = _find("subjaxprs", jax.extend.core, jax.core)
