import errno
import json
import os
import pathlib
import pickle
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
import optax
import pytest

import sdgrad
from sdgrad import oracles, sparsity
from sdgrad._drivers import checkpoint, drive, fingerprint
from sdgrad._drivers import solve as solve_module

pytestmark = pytest.mark.usefixtures("quick_compile")

HERE = pathlib.Path(__file__).parent
PROBLEM = sdgrad.problems.sparse_glr(jax.random.key(0), 30, 3)
OPT = sdgrad.sge_sr(2.0, sparsity.top_k(3), 10)


def solve(folder, opt=OPT, oracle=PROBLEM.oracle, start=0.0, **changes):
    options = {"key": jax.random.key(1), "budget": 4000, "batch_size": 20, "checkpoint": folder}
    return sdgrad.solve(opt, oracle, jnp.full(30, start), **options | changes)


def recover(folder, s=3):
    options = {"key": jax.random.key(1), "budget": 3000, "checkpoint": folder}
    start = jnp.zeros(30)
    with jax.debug_nans(True), jax.transfer_guard("disallow"):
        return sdgrad.recover(PROBLEM.oracle, start, sparsity.top_k(s), **options)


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


@pytest.mark.parametrize("name", ["lr[0.1]", "a**b%20|#", "a.__lock", "中\\文"])
def test_a_folder_with_an_awkward_name_resumes(tmp_path, name):
    solve(tmp_path / name / "run", budget=200)
    np.testing.assert_array_equal(solve(tmp_path / name / "run").params, solve(None).params)


def test_a_checkpoint_that_brackets_left_without_its_index_is_read(tmp_path):
    first = solve(tmp_path, budget=200)
    for state in tmp_path.glob("*/state"):
        (state / "manifest.ocdbt").unlink()
        shutil.rmtree(state / "d")
    before = contents(tmp_path)
    np.testing.assert_array_equal(solve(tmp_path, budget=200).params, first.params)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["x" * 300, "a\0b"], ids=["long", "null"])
def test_a_path_that_cannot_exist_is_refused_before_the_run(tmp_path, name):
    with pytest.raises(ValueError, match="cannot be a folder's path"):
        solve(tmp_path / name)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("run", [solve, recover])
def test_a_resumed_run_ends_bit_for_bit_as_an_unbroken_one(run, tmp_path, monkeypatch):
    first = interrupt(monkeypatch, run, tmp_path, 2)
    second = interrupt(monkeypatch, run, tmp_path, 11 if run is solve else 3)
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
        ("budget", {"budget": 3000}),
        ("batch_size", {"batch_size": 10}),
        ("key", {"key": jax.random.key(2)}),
        ("params", {"start": 1.0}),
        ("opt", {"opt": sdgrad.sge_sr([2.0, 2.0, 1.0], sparsity.top_k(3), 10)}),
        ("opt", {"opt": sdgrad.sge_sr(2.0, sparsity.top_k(4), 10)}),
        ("opt", {"opt": sdgrad.sge_sr([2.0] * 60 + [1.0], sparsity.top_k(3), 10)}),
        ("oracle", {"oracle": sdgrad.problems.sparse_glr(jax.random.key(9), 30, 3).oracle}),
    ]
    for name, change in changes:
        with pytest.raises(ValueError, match=f"saved with a different {name}"):
            solve(tmp_path, **change)
    with pytest.raises(ValueError, match=r"different driver \(solve, not recover\)"):
        recover(tmp_path)
    assert contents(tmp_path) == before

    (newest / "manifest.json").write_text(json.dumps({"format": 4}))
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="format version 4"):
        solve(tmp_path)
    assert contents(tmp_path) == before


def slices(monkeypatch):
    """Collects the samples drawn by the end of each slice."""
    ends, real = [], drive._in_slices

    def in_slices(advance, *arguments):
        def noted(state, work):
            outcome = advance(state, work)
            ends.append(outcome[0].drawn.exact())
            return outcome

        return real(noted, *arguments)

    monkeypatch.setattr(drive, "_in_slices", in_slices)
    return ends


@pytest.mark.parametrize(("run", "version"), [(solve, 1), (recover, 1), (solve, 2), (recover, 2)])
def test_stored_checkpoints_resume(run, version, tmp_path, monkeypatch):
    name = f"checkpoint-{version}-{run.__name__}"
    folder = shutil.copytree(HERE / "fixtures" / name, tmp_path / "run")
    (stored,) = folder.iterdir()
    samples, ends = int(stored.name.split("-")[1]), slices(monkeypatch)
    result = run(folder)
    assert samples == ends[0] < result.samples
    assert result.ok and PROBLEM.error(result.params) < 0.05
    chex.assert_trees_all_equal(run(folder), result)
    if run is solve:
        chex.assert_trees_all_close(result, solve(None), atol=1e-5)


def test_a_late_checkpoint_of_format_2_keeps_what_its_rows_had_shown(tmp_path):
    """It was halted after three quarters of the run whose result was pickled."""
    whole, assessment, phase = pickle.loads((HERE / "fixtures/result-2.pickle").read_bytes())
    assert isinstance(whole.history, sdgrad.Stages) and whole.converged
    assert assessment.gap == 0.5 and phase is sdgrad.Phase.REFINE

    folder = shutil.copytree(HERE / "fixtures/checkpoint-2-recover-late", tmp_path / "run")
    problem = sdgrad.problems.sparse_glr(jax.random.key(0), 200, 3)
    options = {"key": jax.random.key(1), "budget": 20_000, "checkpoint": folder}
    result = sdgrad.recover(problem.oracle, jnp.zeros(200), sparsity.top_k(3), **options)
    np.testing.assert_allclose(result.standard_errors, whole.standard_errors, rtol=0.02)
    assert np.all(np.abs(result.params - whole.params) <= 0.1 * whole.standard_errors)
    assert result.converged and result.samples == whole.samples


def test_a_finished_run_of_format_1_returns_its_result_and_a_larger_budget_goes_on(tmp_path):
    name = HERE / "fixtures/checkpoint-1-minimize-finished"
    stored = json.loads(name.with_suffix(".json").read_text())
    options = {"key": jax.random.key(1), "metric": PROBLEM.error}
    options["checkpoint"] = shutil.copytree(name, tmp_path / "run")
    for _ in range(2):
        result = sdgrad.minimize(PROBLEM.oracle, jnp.zeros(30), budget=8000, **options)
        np.testing.assert_allclose(result.params, stored["params"], atol=1e-6)
        assert result[1:4] == (stored["samples"], stored["iterations"], stored["status"])
        assert result.history.metric[-1] == stored["last_error"]
    more = sdgrad.minimize(PROBLEM.oracle, jnp.zeros(30), budget=80_000, **options)
    assert more.status == sdgrad.Status.NOISE_FLOOR
    assert more.history.metric[-1] < 0.6 * stored["last_error"]


def test_a_finished_run_of_format_2_returns_its_result(tmp_path):
    name = HERE / "fixtures/checkpoint-2-stages-finished"
    stored = json.loads(name.with_suffix(".json").read_text())
    options = {"key": jax.random.key(1), "budget": 8000, "refine": False, "metric": PROBLEM.error}
    options["checkpoint"] = shutil.copytree(name, tmp_path / "run")
    result = sdgrad.minimize(PROBLEM.oracle, jnp.zeros(30), **options)
    assert result.params.tolist() == stored["values"]
    assert result[1:4] == (stored["samples"], stored["iterations"], stored["status"])


def on_arrays(rows, columns):
    X = np.random.default_rng(0).normal(size=(rows, columns)).astype("f4")
    y = X[:, 3] + np.float32(0.1) * np.cos(np.arange(rows, dtype="f4")).round(2)
    return oracles.from_arrays(squares, (X, y)), jnp.zeros(columns)


@pytest.mark.parametrize("name", ["1-arrays", "2-arrays", "2-wide"])
def test_a_finished_run_on_arrays_returns_its_stored_result(name, tmp_path):
    name = HERE / f"fixtures/checkpoint-{name}-finished"
    stored = json.loads(name.with_suffix(".json").read_text())
    options = {"key": jax.random.key(1), "checkpoint": shutil.copytree(name, tmp_path / "run")}
    if "wide" in name.name:
        options |= {"penalty": sdgrad.penalties.l1(0.1), "budget": 1200}
        result = sdgrad.minimize(*on_arrays(40, 2100), **options)
    else:
        result = sdgrad.minimize(*on_arrays(500, 6), budget=15_000, **options)
    assert np.flatnonzero(result.params).tolist() == stored["support"]
    np.testing.assert_allclose(
        result.params[np.array(stored["support"])], stored["values"], atol=1e-6
    )
    assert result[1:4] == (stored["samples"], stored["iterations"], stored["status"])
    if stored.get("standard_errors"):
        errors = result.standard_errors[np.array(stored["support"])]
        np.testing.assert_allclose(errors, stored["standard_errors"], rtol=1e-5)


@pytest.mark.parametrize("version", [1, 2])
def test_a_halted_run_on_arrays_goes_on(version, tmp_path):
    folder = shutil.copytree(
        HERE / f"fixtures/checkpoint-{version}-arrays-halted", tmp_path / "run"
    )
    options = {"key": jax.random.key(1), "budget": 15_000, "checkpoint": folder}
    (oracle, start), structure = on_arrays(500, 30), sparsity.top_k(1)
    result, (X, y) = sdgrad.recover(oracle, start, structure, **options), oracle.data
    assert result.converged and np.flatnonzero(result.params).tolist() == [3]
    np.testing.assert_allclose(result.params[3], X[:, 3] @ y / (X[:, 3] @ X[:, 3]), rtol=1e-5)
    chex.assert_trees_all_equal(sdgrad.recover(oracle, start, structure, **options), result)


@pytest.mark.parametrize("solver", ["L-BFGS", "FISTA", "pursuit"])
def test_an_interrupted_run_on_arrays_ends_as_an_unbroken_one(
    solver, tmp_path, monkeypatch, capsys
):
    def run(folder):
        arguments, options = on_arrays(500, 300), {"checkpoint": folder, "progress": True}
        if solver == "pursuit":
            return sdgrad.recover(*arguments, sparsity.top_k(2), **options)
        penalty = sdgrad.penalties.l1(0.001) if solver == "FISTA" else None
        return sdgrad.minimize(*arguments, penalty=penalty, **options)

    assert interrupt(monkeypatch, run, tmp_path, 4)
    chex.assert_trees_all_equal(run(tmp_path), run(None))
    assert not capsys.readouterr().out


def test_a_run_whose_state_has_another_layout_goes_on_from_its_record(tmp_path, monkeypatch):
    samples = int(interrupt(monkeypatch, recover, tmp_path, 4)[-1].name.split("-")[1])
    monkeypatch.setattr(checkpoint.Saved, "fits", lambda *_: False)
    ends, result = slices(monkeypatch), recover(tmp_path)
    assert ends[0] == samples < result.samples and PROBLEM.error(result.params) < 0.05
    chex.assert_trees_all_equal(recover(tmp_path), result)


def test_format_1_refuses_another_oracle(tmp_path):
    folder = shutil.copytree(HERE / "fixtures/checkpoint-1-solve", tmp_path / "run")
    with pytest.raises(ValueError, match="different oracle, or on another number of devices"):
        solve(folder, oracle=sdgrad.problems.sparse_glr(jax.random.key(9), 30, 3).oracle)


X = np.random.default_rng(0).normal(size=(500, 30)).astype("float32")
Y, SGD = X[:, 3].copy(), optax.sgd(0.1)


def squares(x, batch):
    return jnp.mean((batch[0] @ x - batch[1]) ** 2)


def fit(folder, loss=squares, data=(X, Y), **changes):
    return solve(folder, SGD, oracles.from_arrays(loss, data), **{"budget": 100} | changes)


def penalised(weights):
    return lambda x, batch: squares(x, batch) + jnp.sum(weights * x**2)


def test_changed_data_and_functions_are_refused_even_across_an_upgrade(tmp_path, monkeypatch):
    def rewritten(x, batch):
        return jnp.sum(jnp.square(batch[1] - batch[0] @ x)) / len(batch[1])

    @jax.jit
    def watched(x, batch):
        jax.debug.callback(lambda x: None, x)
        return squares(x, batch)

    first, edited = fit(tmp_path), X.copy()
    edited[417, 5] = np.nextafter(edited[417, 5], np.inf)
    chex.assert_trees_all_equal(fit(tmp_path, watched, (X.copy(), jnp.asarray(Y))), first)
    with pytest.raises(ValueError, match="different oracle"):  # No trial reaches this far.
        fit(tmp_path, lambda x, batch: squares(jnp.minimum(x, 1e6), batch))

    changes = [{"data": data} for data in ((X, -Y), (X[:, ::-1], Y), (edited, Y))]
    for version in (jax.__version__, "99.0"):
        monkeypatch.setattr(jax, "__version__", version)
        for change in (*changes, {"loss": penalised(0.01)}):
            with pytest.raises(ValueError, match="different oracle"):
                fit(tmp_path, **change)
    chex.assert_trees_all_equal(fit(tmp_path, rewritten), first)


def test_a_fingerprint_sees_closures_and_inner_programs():
    def looped(factor):
        return lambda x: jax.lax.fori_loop(0, 3, lambda _, x: factor * x, x)

    def prints(function):
        return json.dumps(fingerprint.traced(function, Y))

    functions = [looped(2.0), looped(3.0), looped(Y), looped(-Y), jnp.sort, lambda x: x[::-1]]
    assert len(set(map(prints, functions))) == len(functions)
    assert prints(looped(Y)) == prints(looped(jnp.asarray(Y)))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("dtype", ["bool", "bfloat16", "float32", "float64", "complex128"])
def test_a_digest_sees_every_entry_and_its_place(dtype, monkeypatch):
    monkeypatch.setattr(fingerprint, "_BLOCK_ENTRIES", 8)
    singles = np.eye(24).reshape(24, 4, 3, 2).astype(dtype)
    arrays = [*singles, singles[0].reshape(3, 4, 2), singles[0] + singles[1]]
    arrays += [] if dtype == "bool" else [-arrays[-1]]
    assert len(set(map(fingerprint.digest, arrays))) == len(arrays)


def test_a_digest_ignores_the_layout():
    grid = jax.sharding.Mesh(np.reshape(jax.devices(), (4, 2)), ("a", "b"))
    for spec in (jax.P(), jax.P("a"), jax.P("a", "b"), jax.P(None, "b")):
        spread = jax.device_put(X, jax.NamedSharding(grid, spec))
        assert fingerprint.digest(spread) == fingerprint.digest(np.asfortranarray(X))


@pytest.mark.parametrize("budgets", [(200, 4000), (4000, 4400, 40_000)])
def test_a_larger_budget_carries_on(budgets, tmp_path, monkeypatch):
    for budget in budgets[:-1]:
        solve(tmp_path, budget=budget)
    ends = slices(monkeypatch)
    extended = solve(tmp_path, budget=budgets[-1])
    assert ends[0] == budgets[-2]
    unbroken = solve(None, budget=budgets[-1])
    chex.assert_trees_all_equal(extended[:4], unbroken[:4])
    # A row that fell between two of the shorter run's takes the later one.
    late = extended.history.samples - unbroken.history.samples
    assert late.min() == 0 and late.max() <= 160 and np.all(np.diff(extended.history.samples) > 0)


def test_only_what_the_run_wrote_is_removed(tmp_path, monkeypatch):
    newest = interrupt(monkeypatch, solve, tmp_path, 2)[-1]
    places = ["samples-100", "samples-unfinished", f"samples-{7:019d}", newest.name]
    for place in places:
        (tmp_path / place).mkdir(exist_ok=True)
        (tmp_path / place / "mine.csv").write_text(place)
    interrupt(monkeypatch, solve, tmp_path, 4)
    assert [(tmp_path / place / "mine.csv").read_text() for place in places] == places
    assert len(list(tmp_path.glob("*/manifest.json"))) == 2 and not (newest / "state").exists()


def test_a_folder_serves_one_run_at_a_time(tmp_path, monkeypatch):
    def start_another(self):
        with pytest.raises(ValueError, match="Another run is using"):
            solve(tmp_path, key=jax.random.key(9))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Store, "is_due", start_another)
        solve(tmp_path)
    assert solve(tmp_path).samples == 4000


def test_a_tilde_is_expanded_and_a_url_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    for url in ("gs://bucket/run", pathlib.Path("s3://bucket/run")):
        with pytest.raises(ValueError, match="must be on a file system"):
            solve(url)
    solve("~/run")
    assert os.listdir() == ["home"] and list(tmp_path.glob("home/run/samples-0*"))


def test_a_full_disk_is_named_and_keeps_the_checkpoints(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    interrupt(monkeypatch, solve, tmp_path, 3)
    before = contents(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"Cannot write.*No space"):
        patch.setattr(os, "fsync", full)
        solve(tmp_path)
    assert contents(tmp_path) == before
    chex.assert_trees_all_equal(solve(tmp_path), solve(None))


def test_sigterm_saves_before_the_programs_own_handler_runs(tmp_path, monkeypatch):
    def preempt(self):
        if len(ends) == 3:
            signal.raise_signal(signal.SIGTERM)
        return False

    def handler(number, frame):
        seen.append((ends[-1], [int(path.name[8:]) for path in tmp_path.glob("samples-0*")]))

    ends, seen, before = slices(monkeypatch), [], signal.signal(signal.SIGTERM, handler)
    monkeypatch.setattr(checkpoint.Store, "is_due", preempt)
    try:
        assert solve(tmp_path).samples == 4000
    finally:
        assert signal.signal(signal.SIGTERM, before) is handler
    assert seen == [(ends[2], [ends[2]])]


@pytest.mark.parametrize("growth", [2.0, 1 / 64])
def test_slices_stay_short_however_the_batch_changes(growth, monkeypatch):
    class Free(oracles.Oracle):
        def gradient(self, key, points, weights, size):
            return points[0]

    # A made-up clock charges for each step and each observation.
    spent, real = [0.0], solve_module._slice

    def charged(runner, state, *rest):
        after = real(runner, state, *rest)
        rows = after[0].drawn.exact() - state.drawn.exact()
        spent.append(spent[-1] + 1e-3 * int(after[0].iterations - state.iterations) + 1e-5 * rows)
        return after

    monkeypatch.setattr(solve_module, "_slice", charged)
    monkeypatch.setattr(drive, "time", type("Clock", (), {"monotonic": lambda: spent[-1]}))
    first, every = (1, 40) if growth > 1 else (2**12, 20)
    opt = sdgrad.restart(SGD, every, batch_size=lambda stage: first * growth**stage)
    budget = 1_000_000 if growth > 1 else 100_000
    sdgrad.solve(opt, Free(), 1.0, key=jax.random.key(0), budget=budget)
    lengths = np.diff(spent)
    assert spent[-1] > 10 and lengths.max() < 1 and len(lengths) < 4 * spent[-1]


@pytest.mark.slow
def test_kills_at_random_moments_with_growing_batches_lose_nothing(tmp_path):
    folder, chance = tmp_path / "run", random.Random(0)
    command = [sys.executable, HERE / "host.py", folder, "slow"]
    environment = os.environ | {
        "PYTHONPATH": str(HERE.parent),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def saved():
        return max((int(path.name[8:]) for path in folder.glob("samples-0*")), default=0)

    def wait_for(child, condition):
        while not condition():
            assert child.poll() is None
            time.sleep(0.001)

    endings = [(signal.SIGKILL, True), (signal.SIGKILL, False), (signal.SIGTERM, False)]
    for number, mid_write in [*endings, (signal.SIGINT, True)]:
        goal = saved() + chance.randrange(50, 200)
        with subprocess.Popen(command, stderr=subprocess.DEVNULL, env=environment) as child:
            try:
                wait_for(child, lambda goal=goal: saved() >= goal)
                time.sleep(chance.uniform(0, 0.1))
                if mid_write:
                    wait_for(child, (folder / "samples-unfinished").exists)
                child.send_signal(number)
                assert child.wait(timeout=20) == -number
            finally:
                child.kill()
        assert goal <= saved() < 6000
        assert number == signal.SIGKILL or not (folder / "samples-unfinished").exists()
    chex.assert_trees_all_equal(host.run(folder), host.run())
