"""An error of our own for reverse mode through `solve`, whose loop has no fixed length."""

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from sdgrad._tree import Tree


def _refuse(*_: Any) -> Any:
    raise TypeError(
        "solve cannot be differentiated in reverse mode, since its loop has no fixed length; use "
        "jax.jacfwd, or write the steps as a jax.lax.scan over opt.update. The answers of minimize "
        "and recover have derivatives in both modes."
    )


# The identity, which cannot be transposed. Being the last step, it is the first that JAX tries.
_identity = Primitive("sdgrad_forward_mode")
_identity.def_impl(lambda x: x)
_identity.def_abstract_eval(lambda x: x)
mlir.register_lowering(_identity, lambda _, x: [x])
batching.defvectorized(_identity)
ad.deflinear2(_identity, _refuse)


def only(tree: Tree) -> Tree:
    return jax.tree.map(_identity.bind, tree)
