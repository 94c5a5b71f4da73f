"""Checkpoints: the two newest states of one run.

    folder/samples-0000000000000012800/
        manifest.json   the format's version, the run's settings, and a checksum of each array
        state/          the arrays, written by Orbax: the solver's own, and a `Record`

The solver's arrays make resuming exact. Where their layout has changed, a run goes on from the
record. Formats 1 and 2 had none, and format 1 knew an oracle only by its first gradient's size.
"""

import json
import pathlib
import re
import time
import warnings
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _extras, _tree
from sdgrad._drivers import fingerprint, folder
from sdgrad._drivers.record import Record
from sdgrad._tree import Tree

FORMAT = 3
_RECORD = "record_"  # The names of the other arrays begin with their position.
_ROUNDING = 1e-4  # How far sketches may differ between machines and versions.
_LEAST_SECONDS_BETWEEN_SAVES, _SAVING_SHARE = 1.0, 0.1


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array).tobytes())


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _names(tree: Tree) -> list[str]:
    """Each leaf's position and path, in letters, digits and underscores."""
    paths = (jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree))
    words = (re.sub(r"\W+", "_", path, flags=re.ASCII).strip("_") for path in paths)
    return [f"{index}_{word}" for index, word in enumerate(words)]


def _arrays(tree: Tree) -> dict[str, np.ndarray]:
    leaves = (jax.random.key_data(x) if _is_key(x) else x for x in jax.tree.leaves(tree))
    return dict(zip(_names(tree), map(np.asarray, leaves), strict=True))


def rebuild(arrays: Iterable[np.ndarray], model: Tree) -> Tree:
    """Stored arrays, in their order, as a pytree like `model`, on the host or the device."""

    def convert(array: np.ndarray, leaf: Any) -> Any:
        if _is_key(leaf):
            return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(leaf))
        if array.shape != leaf.shape and (array.size or leaf.size):
            raise ValueError(f"an array has shape {array.shape}, not {leaf.shape}")
        array = array.reshape(leaf.shape)
        return jnp.asarray(array, leaf.dtype) if isinstance(leaf, jax.Array) else np.array(array)

    leaves, structure = jax.tree.flatten(model)
    try:
        return jax.tree.unflatten(
            structure, [convert(*x) for x in zip(arrays, leaves, strict=True)]
        )
    except ValueError as error:
        raise ValueError(
            f"The checkpoint was saved with a different layout of its state ({error}); repeat the "
            "original call, or choose another folder."
        ) from error


def describe(tree: Tree) -> dict[str, str]:
    """A pytree's shapes, dtypes and checksums."""
    return {name: f"{x.dtype}{list(x.shape)} {_checksum(x)}" for name, x in _arrays(tree).items()}


def pattern(model: Tree) -> Tree:
    """A fixed, irregular pytree to try a function on."""
    values = np.cos(np.arange(_tree.size(model)) ** 1.5)
    return _tree.cast_like(_tree.split(values, model), _tree.zeros(model))


def sketch(tree: Tree) -> list[float]:
    """A few numbers that tell pytrees apart, yet survive a change of rounding."""
    sizes = np.concatenate([np.abs(x.astype(complex)).ravel() for x in _arrays(tree).values()])
    sizes = sizes[np.isfinite(sizes)]
    return [float(np.sum(sizes)), float(np.sum(sizes * np.sqrt(np.arange(sizes.size) % 97)))]


def signed_sketch(tree: Tree) -> list[float]:
    """A sketch that also shows signs and order. Like `sketch`, it is sums without cancellation."""
    flat = np.concatenate([x.astype(complex).ravel() for x in _arrays(tree).values()]).view(float)
    flat = np.where(np.isfinite(flat), flat, 0)
    waves = (np.cos(rate * np.arange(1, flat.size + 1) ** 1.5) for rate in (0, 1, 2))
    return [float(np.sum(2 * np.abs(flat) + flat * wave)) for wave in waves]


def _agree(name: str, saved: Any, given: Any, *, upgraded: bool) -> bool:
    if name == "budget":
        return isinstance(saved, int) and saved <= given
    if fingerprint.is_traced(saved) and fingerprint.is_traced(given):
        return fingerprint.agree(saved, given, upgraded=upgraded)
    if isinstance(given, list) and isinstance(saved, list) and len(saved) == len(given):
        return bool(np.allclose(saved, given, rtol=_ROUNDING, atol=0))
    return bool(saved == given)


def _manifest(path: pathlib.Path) -> dict[str, Any] | None:
    """A checkpoint's manifest, or None if that is damaged."""
    try:
        manifest = json.loads((path / folder.MANIFEST).read_text())
        version = int(manifest["format"])
        if version <= FORMAT:
            parts = {name: dict(manifest[name]) for name in ("settings", "checksums")}
            return {"format": version, "versions": dict(manifest.get("versions", {}))} | parts
    except (OSError, ValueError, KeyError, TypeError):
        return None
    raise ValueError(
        f"The checkpoint {path} has format version {version}, but this sdgrad reads up to "
        f"{FORMAT}; upgrade sdgrad, or choose another folder."
    )


class Saved(NamedTuple):
    path: pathlib.Path
    format: int
    settings: dict[str, Any]
    arrays: dict[str, np.ndarray]
    """In the order of the state's leaves, by their path in it."""
    record: Record | None

    def fits(self, state: Tree) -> bool:
        """Whether the arrays have this state's layout."""
        leaves = jax.tree.leaves(state)
        return len(leaves) == len(self.arrays) and all(
            name.endswith(stored) and (_is_key(leaf) or leaf.size == array.size)
            for name, leaf, (stored, array) in zip(
                _names(state), leaves, self.arrays.items(), strict=True
            )
        )

    def require_first_gradient(self, size: jax.Array) -> None:
        """Format 1's test of the oracle."""
        if not _agree("oracle", self.settings.get("oracle"), sketch(size), upgraded=True):
            raise ValueError(
                f"The checkpoint {self.path} was saved with a different oracle, or on another "
                "number of devices; repeat the original call, or choose another folder."
            )


class Store:
    """The checkpoints of one run, in a folder that the caller has locked."""

    def __init__(self, path: pathlib.Path) -> None:
        orbax = _extras.load("orbax.checkpoint", "checkpoint=", "checkpoint")
        # One host acts alone, so that none waits at a barrier for one that has died.
        me = jax.process_index()
        alone = orbax.options.MultiprocessingOptions(
            primary_host=me, active_processes={me}, barrier_sync_key_prefix=f"sdgrad{me}"
        )
        handler = orbax.PyTreeCheckpointHandler(multiprocessing_options=alone)
        self._orbax = orbax.Checkpointer(handler, multiprocessing_options=alone)
        self._folder = path
        self._settings: dict[str, Any] = {}
        self._own: set[pathlib.Path] = set()
        self._saved: pathlib.Path | None = None
        self._due = 0.0

    def note(self, settings: dict[str, Any]) -> None:
        """Adds to the run's settings."""
        self._settings |= settings

    def require(self, settings: dict[str, Any]) -> None:
        """As `note`, but raises if any checkpoint was saved with other settings."""
        settings = json.loads(json.dumps(settings))
        self.note(settings)
        for path in folder.checkpoints(self._folder):
            if (manifest := _manifest(path)) is None:
                continue  # `load` reports it.
            saved, upgraded = manifest["settings"], fingerprint.is_upgraded(manifest["versions"])
            for name, value in settings.items():
                # Format 1 had fewer settings, and so may any earlier release.
                if name not in saved and (manifest["format"] < FORMAT or upgraded):
                    continue
                if not _agree(name, saved.get(name), value, upgraded=upgraded):
                    shown = isinstance(value, int | float | str)
                    detail = f" ({saved.get(name)}, not {value})" if shown else ""
                    larger = " or with a larger budget" if name == "budget" else ""
                    raise ValueError(
                        f"The checkpoint {path} was saved with a different {name}{detail}; repeat "
                        f"the original call as it was{larger}, or choose another folder."
                    )
            self._own.add(path)

    def _read(self, path: pathlib.Path) -> Saved:
        if (manifest := _manifest(path)) is None:
            raise ValueError("its manifest cannot be read")
        with folder.readable(path / folder.STATE) as source:
            stored, arrays, record = self._orbax.restore(source), {}, {}
        for name, checksum in manifest["checksums"].items():  # They are in the leaves' order.
            array = np.asarray(stored.get(name, ()))  # Empty arrays are left out.
            if _checksum(array) != checksum:
                raise ValueError(f"{name} fails its checksum")
            short = name.partition("_")[2]
            if name.startswith(_RECORD):
                record[short] = array
            else:
                arrays[name if short in arrays else short] = array
        found = Record.from_arrays(record) if record else None
        return Saved(path, manifest["format"], manifest["settings"], arrays, found)

    def load(self) -> Saved | None:
        """The newest sound checkpoint, or None if the run is new."""
        found = folder.checkpoints(self._folder)
        for path in found:
            try:
                saved = self._read(path)
            except Exception as error:  # Orbax and its stores raise many kinds.
                reason = f"{type(error).__name__}: {error}"[:200]
                warnings.warn(
                    f"The checkpoint {path} is damaged ({reason}); falling back to the one before.",
                    stacklevel=2,
                )
            else:
                self._saved = path
                return saved
        if found:
            raise ValueError(
                f"Every checkpoint in {self._folder} is damaged; choose another folder."
            )
        return None

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, state: Tree, record: Record, position: int) -> None:
        """`position` counts the rows that have been read, and orders the checkpoints."""
        target = folder.checkpoint_at(self._folder, position)
        if target == self._saved:
            return
        began, arrays = time.monotonic(), _arrays(state)
        arrays |= {_RECORD + name: array for name, array in record.arrays().items()}

        def write(draft: pathlib.Path) -> None:
            filled = {name: array for name, array in arrays.items() if array.size}
            with folder.writable(draft / folder.STATE) as destination:
                self._orbax.save(destination, filled)  # Orbax refuses empty arrays.
            manifest = {
                "format": FORMAT,
                "settings": self._settings,
                "versions": fingerprint.versions(),
                "checksums": {name: _checksum(array) for name, array in arrays.items()},
            }
            (draft / folder.MANIFEST).write_text(json.dumps(manifest))

        if target in self._own:  # It was passed over as damaged.
            folder.remove(target)
        folder.publish(target, write)
        kept = {target, self._saved or target}
        for old in self._own - kept:
            folder.remove(old)
        self._own, self._saved = kept, target
        pause = (time.monotonic() - began) * (1 / _SAVING_SHARE - 1)
        self._due = time.monotonic() + max(_LEAST_SECONDS_BETWEEN_SAVES, pause)
