"""Calling a streaming solver's kernels from the host, each as a compiled program of its own.

A kernel is traced once for each loss and sampler object, and compiled once for each trace. So a
loss that is defined again, or that closes over other arrays, compiles nothing.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax

from sdgrad import _compat
from sdgrad._drivers import sharding
from sdgrad._drivers.runner import Site
from sdgrad._program import Operations, Program
from sdgrad._tree import Tree

Found = TypeVar("Found")
#: From an oracle, a device's own cache and other arguments: a new cache or None, and the outputs.
Kernel: TypeAlias = Callable[..., tuple[Tree, Tree]]

# A run has about ten kernels. Each trace holds on to its loss's arrays, and each compiled program
# to memory maps, of which Linux allows a process 65,530.
_MOST_TRACES, _MOST_PROGRAMS = 64, 128
_traces: "collections.OrderedDict[Any, Any]" = collections.OrderedDict()


def once_per_shape(name: Any, trace: Callable[..., Found], *arguments: Tree) -> Found:
    """`trace(*arguments)`, which must depend only on the name and on what `jit` would know."""
    leaves, structure = jax.tree.flatten(arguments)
    context = jax.config.read("jax_enable_x64"), jax.sharding.get_abstract_mesh()
    key = name, structure, tuple(map(jax.typeof, leaves)), context
    found = _traces.pop(key, None)
    _traces[key] = found = trace(*arguments) if found is None else found
    if len(_traces) > _MOST_TRACES:
        _traces.popitem(last=False)
    return found


@functools.lru_cache(maxsize=_MOST_PROGRAMS)
def _compiled(operations: Operations) -> Any:
    def run(constants: list[Any], leaves: list[Any]) -> Tree:
        return Program(constants, operations)(leaves)

    # On a CPU, LLVM's higher levels take up to twice as long over these loops, and gain little.
    level = {"xla_backend_optimization_level": 1} if jax.default_backend() == "cpu" else {}
    return jax.jit(run, compiler_options=_compat.QUICK_COMPILATION | level)


class Launcher:
    """It serves one run, in which a kernel's arguments keep their shapes."""

    def __init__(self, site: Site) -> None:
        self._site, self._oracle = site, jax.tree.leaves(site.oracle)
        self._ready: dict[Any, Callable[[list[Any]], Any]] = {}

    def _prepare(self, kernel: Kernel, *arguments: Tree) -> Callable[[list[Any]], Any]:
        trace = functools.partial(Program.of, functools.partial(sharding.apply_with_cache, kernel))
        program = once_per_shape(kernel, trace, self._site.oracle, *arguments)
        function = _compiled(program.operations)
        if self._site.serve is None:
            return functools.partial(function, program.constants)
        # A loader's kernels run in another thread, so they are compiled in this one beforehand.
        lowered = function.lower(program.constants, self._oracle + jax.tree.leaves(arguments))
        return functools.partial(self._site.serve, lowered.compile(), program.constants)

    def __call__(self, kernel: Kernel, *arguments: Tree) -> tuple[Tree, Tree]:
        leaves, structure = jax.tree.flatten(arguments)
        if (kernel, structure) not in self._ready:
            self._ready[kernel, structure] = self._prepare(kernel, *arguments)
        return self._ready[kernel, structure](self._oracle + leaves)
