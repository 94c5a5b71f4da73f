import json
import os
import pathlib
import random
import shutil
import signal
import subprocess
import sys
import time

import chex
import host
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sdgrad
from sdgrad import sparsity
from sdgrad._drivers import checkpoint, drive

pytestmark = pytest.mark.usefixtures("quick_compile")

HERE = pathlib.Path(__file__).parent
PROBLEM = sdgrad.problems.sparse_glr(jax.random.key(0), 30, 3)
OPT = sdgrad.sge_sr(2.0, sparsity.top_k(3), 10)


def solve(folder, opt=OPT, oracle=PROBLEM.oracle, start=0.0, **changes):
    options = {"key": jax.random.key(1), "budget": 4000, "batch_size": 20, "checkpoint": folder}
    return sdgrad.solve(opt, oracle, jnp.full(30, start), **options | changes)


def recover(folder, s=3):
    options = {"key": jax.random.key(1), "budget": 3000, "checkpoint": folder}
    return sdgrad.recover(PROBLEM.oracle, jnp.zeros(30), sparsity.top_k(s), **options)


def interrupt(monkeypatch, run, folder, slices):
    """Presses Ctrl-C after so many slices, having saved after each."""
    counter = iter(range(slices - 1))

    def is_due(self):
        if next(counter, None) is None:
            raise KeyboardInterrupt
        return True

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Store, "is_due", is_due)
        patch.setattr(drive, "_SLICE_SECONDS", 0.0)
        run(folder)
    return sorted(folder.glob("samples-0*"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("run", [solve, recover])
def test_a_resumed_run_ends_bit_for_bit_as_an_unbroken_one(run, tmp_path, monkeypatch):
    first = interrupt(monkeypatch, run, tmp_path, 3)
    second = interrupt(monkeypatch, run, tmp_path, 11)
    assert len(second) == 2 and second[0] > first[-1]
    unbroken = run(None)
    chex.assert_trees_all_equal(run(tmp_path), unbroken)
    finished = contents(tmp_path)
    chex.assert_trees_all_equal(run(tmp_path), unbroken)
    assert contents(tmp_path) == finished


@pytest.mark.parametrize("damage", ["arrays", "manifest", "checksum"])
def test_a_damaged_checkpoint_falls_back_with_a_warning(damage, tmp_path, monkeypatch):
    newest = interrupt(monkeypatch, solve, tmp_path, 3)[-1]
    manifest = newest / "manifest.json"
    if damage == "arrays":
        for path, data in contents(newest / "state").items():
            path.write_bytes(data[: len(data) // 2])
    else:
        text = manifest.read_text()
        manifest.write_text(
            text[:50] if damage == "manifest" else text.replace('"0_params": ', '"0_params": -')
        )
    with pytest.warns(UserWarning, match=f"{newest.name} is damaged"):
        chex.assert_trees_all_equal(solve(tmp_path), solve(None))


def test_other_settings_and_newer_formats_are_refused_and_left_intact(tmp_path, monkeypatch):
    newest = interrupt(monkeypatch, solve, tmp_path, 2)[-1]
    before = contents(tmp_path)
    changes = [
        ("budget", {"budget": 5000}),
        ("batch_size", {"batch_size": 10}),
        ("key", {"key": jax.random.key(2)}),
        ("params", {"start": 1.0}),
        ("opt", {"opt": sdgrad.sge_sr([2.0, 2.0, 1.0], sparsity.top_k(3), 10)}),
        ("opt", {"opt": sdgrad.sge_sr(2.0, sparsity.top_k(4), 10)}),
        ("oracle", {"oracle": sdgrad.problems.sparse_glr(jax.random.key(9), 30, 3).oracle}),
    ]
    for name, change in changes:
        with pytest.raises(ValueError, match=f"saved with a different {name}"):
            solve(tmp_path, **change)
    with pytest.raises(ValueError, match=r"different driver \(solve, not recover\)"):
        recover(tmp_path)
    assert contents(tmp_path) == before

    (newest / "manifest.json").write_text(json.dumps({"format": 2}))
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="format version 2"):
        solve(tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("run", [solve, recover])
def test_checkpoints_of_format_1_resume(run, tmp_path, monkeypatch):
    folder = shutil.copytree(HERE / "fixtures" / f"checkpoint-1-{run.__name__}", tmp_path / "run")
    (stored,) = folder.iterdir()
    restored, read = [], checkpoint.Store._read
    monkeypatch.setattr(
        checkpoint.Store, "_read", lambda *args: restored.append(read(*args)) or restored[-1]
    )
    result = run(folder)
    assert restored[0].drawn.exact() == int(stored.name.split("-")[1]) < result.samples
    assert result.ok and PROBLEM.error(result.params) < 0.05


def test_kills_at_any_moment_and_ctrl_c_lose_nothing(tmp_path):
    def start(pause):
        environment = os.environ | {"PYTHONPATH": str(HERE.parent)}
        command = [sys.executable, HERE / "host.py", tmp_path, pause]
        return subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
        )

    def newest():
        return max(tmp_path.glob("samples-0*"), default=tmp_path)

    def wait_for(child, condition):
        while not condition():
            assert child.poll() is None
            time.sleep(0.001)

    for ending in ("mid-write", "random", "ctrl-c"):
        before = newest()
        with start("0.02") as child:
            try:
                wait_for(child, lambda before=before: newest() != before)
                if ending == "mid-write":
                    wait_for(child, (tmp_path / "samples-unfinished").exists)
                else:
                    time.sleep(random.Random(ending).uniform(0, 1.2))
                child.send_signal(signal.SIGINT if ending == "ctrl-c" else signal.SIGKILL)
                assert child.wait(timeout=20) != 0
            finally:
                child.kill()
    assert 0 < int(newest().name.split("-")[1]) < 6000
    with start("0") as child:
        params, samples = json.loads(child.communicate()[0])
    unbroken = host.run()
    np.testing.assert_array_equal(np.float32(params), unbroken.params)
    assert samples == unbroken.samples
