"""Checkpoints: a folder that holds the two newest states of one run.

    folder/samples-000000000000012800/
        manifest.json   the format's version, the run's settings, and a checksum of each array
        state/          the arrays, by their path in the state, written by Orbax

A checkpoint is written under another name and then renamed, so it is whole or absent.
"""

import json
import os
import pathlib
import re
import shutil
import time
import warnings
import zlib
from typing import Any

import jax
import numpy as np

from sdgrad import _extras, _tree
from sdgrad._tree import Tree

FORMAT = 1
_NAME = re.compile(r"samples-\d+")


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array).tobytes())


def _arrays(tree: Tree) -> dict[str, np.ndarray]:
    """The leaves by a name of letters, digits and underscores. Orbax refuses empty arrays."""
    named = {}
    for index, (path, leaf) in enumerate(jax.tree.leaves_with_path(tree)):
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        name = re.sub(r"\W+", "_", jax.tree_util.keystr(path), flags=re.ASCII).strip("_")
        named[f"{index}_{name}"] = np.asarray(leaf)
    return named


def describe(tree: Tree) -> dict[str, str]:
    """A pytree's shapes, dtypes and checksums."""
    return {name: f"{x.dtype}{list(x.shape)} {_checksum(x)}" for name, x in _arrays(tree).items()}


def pattern(model: Tree) -> Tree:
    """A fixed, irregular pytree to try a function on: functions cannot be compared."""
    values = np.cos(np.arange(_tree.size(model)) ** 1.5)
    return _tree.cast_like(_tree.split(values, model), _tree.zeros(model))


def sketch(tree: Tree) -> list[float]:
    """A few numbers that tell pytrees apart, yet survive a change of rounding."""
    values = np.concatenate([x.astype(float).ravel() for x in _arrays(tree).values()])
    sizes = np.abs(values[np.isfinite(values)])
    return [float(np.sum(sizes)), float(np.sum(sizes * np.sqrt(np.arange(sizes.size) % 97)))]


def _agree(saved: Any, given: Any) -> bool:
    if isinstance(given, list) and isinstance(saved, list) and len(saved) == len(given):
        return bool(np.allclose(saved, given, rtol=1e-4, atol=0))
    return bool(saved == given)


class Store:
    """The checkpoints of one run. If `shared` by several hosts, all read and the first writes."""

    def __init__(self, folder: Any, settings: dict[str, Any], *, shared: bool) -> None:
        orbax = _extras.load("orbax.checkpoint", "checkpoint=", "checkpoint")
        self._folder = pathlib.Path(folder).resolve()
        if self._folder.is_file():
            raise ValueError(
                f"checkpoint must be a folder, but {folder} is a file; choose another."
            )
        self._settings = json.loads(json.dumps(settings))
        self._writes = not shared or jax.process_index() == 0
        # Each host acts alone, so that none waits at a barrier for one that has died.
        me = jax.process_index()
        alone = orbax.options.MultiprocessingOptions(
            primary_host=me, active_processes={me}, barrier_sync_key_prefix=f"sdgrad{me}"
        )
        handler = orbax.PyTreeCheckpointHandler(multiprocessing_options=alone)
        self._orbax = orbax.Checkpointer(handler, multiprocessing_options=alone)
        self._saved: pathlib.Path | None = None
        self._due = 0.0
        self._check_settings()

    def _newest_first(self) -> list[pathlib.Path]:
        found = self._folder.iterdir() if self._folder.exists() else ()
        return sorted((path for path in found if _NAME.fullmatch(path.name)), reverse=True)

    def _check_settings(self) -> None:
        for path in self._newest_first():
            try:
                manifest = json.loads((path / "manifest.json").read_text())
                version = int(manifest["format"])
                saved = dict(manifest["settings"]) if version <= FORMAT else {}
            except (OSError, ValueError, KeyError, TypeError):
                continue  # Damaged, which `resume` reports.
            if version > FORMAT:
                raise ValueError(
                    f"The checkpoint {path} has format version {version}, but this sdgrad reads "
                    f"up to {FORMAT}; upgrade sdgrad, or choose another folder."
                )
            for name, value in self._settings.items():
                if not _agree(saved.get(name), value):
                    shown = isinstance(value, int | float | str)
                    detail = f" ({saved.get(name)}, not {value})" if shown else ""
                    raise ValueError(
                        f"The checkpoint {path} was saved with a different {name}{detail}; repeat "
                        "the original call, or choose another folder."
                    )

    def _read(self, path: pathlib.Path, fresh: Tree) -> Tree:
        checksums = json.loads((path / "manifest.json").read_text())["checksums"]
        stored = self._orbax.restore(path / "state")
        leaves, structure = jax.tree.flatten(fresh)
        for index, (name, model) in enumerate(_arrays(fresh).items()):
            array = np.asarray(stored[name], model.dtype) if model.size else model
            if array.shape != model.shape or _checksum(array) != checksums[name]:
                raise ValueError(f"{name} fails its checksum")
            if jax.dtypes.issubdtype(leaves[index].dtype, jax.dtypes.prng_key):
                impl = jax.random.key_impl(leaves[index])
                leaves[index] = jax.random.wrap_key_data(jax.numpy.asarray(array), impl=impl)
            else:
                leaves[index] = jax.numpy.asarray(array)
        return jax.tree.unflatten(structure, leaves)

    def resume(self, fresh: Tree, first_gradient_size: jax.Array) -> Tree:
        """The newest sound state, or `fresh`, which is the run after its first step."""
        # An oracle is a function and cannot be compared, but its first answer can.
        self._settings["oracle"] = sketch(first_gradient_size)
        self._check_settings()
        found = self._newest_first()
        for path in found:
            try:
                state = self._read(path, fresh)
            except Exception as error:  # Orbax and its stores raise many kinds.
                reason = f"{type(error).__name__}: {error}"[:200]
                warnings.warn(
                    f"The checkpoint {path} is damaged ({reason}); falling back to the one before.",
                    stacklevel=4,
                )
            else:
                self._saved = path
                return state
        if found:
            raise ValueError(
                f"Every checkpoint in {self._folder} is damaged; choose another folder."
            )
        return fresh

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, state: Tree) -> None:
        target = self._folder / f"samples-{state.drawn.exact():019d}"
        if not self._writes or target == self._saved:
            return
        began = time.monotonic()
        draft = self._folder / "samples-unfinished"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        arrays = _arrays(state)
        self._orbax.save(draft / "state", {name: x for name, x in arrays.items() if x.size})
        checksums = {name: _checksum(array) for name, array in arrays.items()}
        with open(draft / "manifest.json", "w") as file:
            json.dump({"format": FORMAT, "settings": self._settings, "checksums": checksums}, file)
            file.flush()
            os.fsync(file.fileno())
        for old in self._newest_first():
            if old != self._saved:  # Only the last sound state stays beside the new one.
                doomed = old.rename(draft / "superseded")
                shutil.rmtree(doomed)
        self._saved = draft.rename(target)
        # Saving takes at most a tenth of the time.
        self._due = time.monotonic() + max(1.0, 9 * (time.monotonic() - began))
