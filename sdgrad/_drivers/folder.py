"""A run's folder: one run at a time, whole checkpoints or none, and nothing else touched.

Orbax's `CheckpointManager` is not used: it removes folders by their names alone.
"""

import contextlib
import errno
import itertools
import os
import pathlib
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

from sdgrad import _extras

MANIFEST, STATE = "manifest.json", "state"
_DRAFT, _LOCK = "samples-unfinished", ".sdgrad.lock"
_CHECKPOINT = re.compile(r"samples-\d{19}")
_WRITTEN = re.compile(r"manifest\.json|state(\.orbax-checkpoint-tmp.*)?")
_URL = re.compile(r"[A-Za-z][\w+.-]+:/")  # `pathlib` leaves one slash of the two.
# Orbax globs its paths and turns them into URLs, so it is given only names of these characters.
# Its store reserves one ending.
_PLAIN = re.compile(r"[\w.,=+~ -]+(?<!\.__lock)", re.ASCII)
_LONGEST_WITHIN = 128  # Characters in the path of a checkpoint's file, from the run's folder.


def _is_plain(path: pathlib.Path) -> bool:
    return all(_PLAIN.fullmatch(part) for part in path.parts[1:])


@contextlib.contextmanager
def writable(state: pathlib.Path) -> Iterator[pathlib.Path]:
    """A path at which Orbax can write what is to end up at `state`."""
    if _is_plain(state):
        yield state
        return
    with tempfile.TemporaryDirectory(prefix="sdgrad-") as temporary:
        yield pathlib.Path(temporary, STATE)
        shutil.copytree(pathlib.Path(temporary, STATE), state, copy_function=shutil.copyfile)


@contextlib.contextmanager
def readable(state: pathlib.Path) -> Iterator[pathlib.Path]:
    """A path at which Orbax can read what is at `state`, which is left as it is."""
    # Under a path with brackets, earlier releases had Orbax write its part of the database but not
    # the index that leads to it. That part is a whole database by itself.
    parts = [] if (state / "manifest.ocdbt").exists() else list(state.glob("ocdbt.process_*"))
    if _is_plain(state) and not parts:
        yield state
        return
    with tempfile.TemporaryDirectory(prefix="sdgrad-") as temporary:
        copy = pathlib.Path(temporary, STATE)
        for source in (state, *parts):
            for file in filter(pathlib.Path.is_file, source.rglob("*")):
                (target := copy / file.relative_to(source)).parent.mkdir(
                    parents=True, exist_ok=True
                )
                shutil.copyfile(file, target)  # Without its permissions, which may be read-only.
        yield copy


def locate(folder: Any) -> pathlib.Path:
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, got {folder!r}; pass a folder's name.")
    if _URL.match(os.fspath(folder)):
        raise ValueError(
            f"checkpoint must be on a file system, which can lock and rename, not at {folder}; "
            "pass a local or mounted folder, and copy it there afterwards."
        )
    try:
        path = pathlib.Path(folder).expanduser().resolve()
        blocking = [each for each in (path, *path.parents) if each.is_file()]
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            (path / ("x" * _LONGEST_WITHIN)).stat()
    except (OSError, ValueError, RuntimeError) as error:
        if getattr(error, "errno", None) == errno.EACCES:
            raise _cannot_write(folder, error) from error
        reason = getattr(error, "strerror", error)
        raise ValueError(
            f"checkpoint {os.fspath(folder)!r} cannot be a folder's path ({reason}); choose a "
            "shorter or plainer one."
        ) from error
    if not _is_plain(path) and not _is_plain(pathlib.Path(tempfile.gettempdir())):
        raise ValueError(
            f"Orbax cannot use the path {str(path)!r}, nor the temporary folder in its place; "
            "choose one of only letters, digits and dashes, or set TMPDIR to one."
        )
    if blocking:
        raise ValueError(
            f"checkpoint must be a folder, but {blocking[0]} is a file; choose another."
        )
    return path


@contextlib.contextmanager
def locked(folder: pathlib.Path) -> Iterator[None]:
    """Holds the operating system's lock, which ends with the process however that ends."""
    filelock = _extras.load("filelock", "checkpoint=", "checkpoint")
    lock = filelock.FileLock(folder / _LOCK, blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(
            f"Another run is using the checkpoint folder {folder}; wait for it to end, or choose "
            "another folder."
        ) from None
    except OSError as error:
        # A finished run can be read from a folder that cannot be written.
        if error.errno not in (errno.EACCES, errno.EROFS) or not checkpoints(folder):
            raise _cannot_write(folder, error) from error
    try:
        yield
    finally:
        lock.release()


def checkpoints(folder: pathlib.Path) -> list[pathlib.Path]:
    """The folders that may be checkpoints, newest first."""
    named = [path for path in folder.glob("samples-*") if _CHECKPOINT.fullmatch(path.name)]
    return sorted(p for p in named if (p / MANIFEST).exists() or (p / STATE).exists())[::-1]


def checkpoint_at(folder: pathlib.Path, samples: int) -> pathlib.Path:
    return folder / f"samples-{samples:019d}"


def remove(checkpoint: pathlib.Path) -> None:
    """Removes what a save wrote. The manifest goes last, so that a remnant is still known."""
    written = [path for path in checkpoint.glob("*") if _WRITTEN.fullmatch(path.name)]
    for path in sorted(written, key=lambda path: path.name == MANIFEST):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    with contextlib.suppress(OSError):  # Someone has put a file of their own there.
        checkpoint.rmdir()


def _unused(path: pathlib.Path) -> pathlib.Path:
    others = (path.with_name(f"{path.name}.{number}") for number in itertools.count(1))
    return next(each for each in itertools.chain([path], others) if not os.path.lexists(each))


def _sync(path: pathlib.Path) -> None:
    if os.name == "nt" and path.is_dir():  # Windows cannot open a folder.
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems have no sync.
            raise
    finally:
        os.close(descriptor)


def _cannot_write(folder: str | os.PathLike[str], error: Exception) -> OSError:
    reason = getattr(error, "strerror", None) or str(error).partition(" [")[0]
    return OSError(
        getattr(error, "errno", None) or errno.EIO,
        f"Cannot write a checkpoint in {folder} ({reason}); check that the disk has space and "
        "is writable, then call again to resume from the last checkpoint, which is intact.",
    )


def publish(target: pathlib.Path, write: Callable[[pathlib.Path], None]) -> None:
    """Has `write` fill a draft, and renames that to `target` once it is all on the disk."""
    folder = target.parent
    draft = None
    try:
        for old in folder.glob(f"{_DRAFT}*"):
            if old.is_dir() and all(_WRITTEN.fullmatch(path.name) for path in old.iterdir()):
                remove(old)
        draft = _unused(folder / _DRAFT)
        draft.mkdir()
        write(draft)
        for path in (*draft.rglob("*"), draft):
            _sync(path)
        if os.path.lexists(target):  # Damaged beyond recognition, or someone else's.
            target.rename(_unused(target.with_name(f"displaced-{target.name}")))
        draft.rename(target)
        _sync(folder)
    except Exception as error:  # Orbax's store reports a full disk as a ValueError.
        if draft is not None:
            shutil.rmtree(draft, ignore_errors=True)
        raise _cannot_write(folder, error) from error
