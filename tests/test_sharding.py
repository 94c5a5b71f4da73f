import contextlib
import functools
import json
import os
import pathlib
import re
import shutil
import subprocess
import sys

import chex
import host
import jax
import jax.numpy as jnp
import loader_host
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, Mesh

import sdgrad
from sdgrad import oracles, problems
from sdgrad._drivers import sharding
from sdgrad.oracles._feed import Shards

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY, HERE = jax.random.key(0), pathlib.Path(__file__).parent
# Brings up loopback in a new network namespace with the standard library alone.
LOOPBACK_UP = (
    "import fcntl, socket, struct; "
    "fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH22x', b'lo', 0x41))"
)


@pytest.fixture
def mesh():
    return Mesh(jax.devices(), "devices")


def explicit(count):
    return jax.make_mesh(
        (count,), ("devices",), (AxisType.Explicit,), devices=jax.devices()[:count]
    )


@pytest.mark.parametrize("call", ["plain", "within set_mesh", "under jit"])
def test_sharded_rows_and_params_imply_their_mesh(call):
    mesh, data = explicit(2), tuple(part[:100] for part in host.DATA)
    rows, start = jax.device_put((data, np.zeros(6)), jax.NamedSharding(mesh, jax.P("devices")))

    def run(data, start):
        return host.run(data=data, start=start).params

    with contextlib.nullcontext() if call == "plain" else jax.set_mesh(mesh):
        found = (jax.jit(run) if call == "under jit" else run)(rows, start)
    assert found.sharding == start.sharding
    np.testing.assert_allclose(found, run(data, np.zeros(6, "float32")), atol=1e-6)


def test_a_closure_over_explicit_axes_is_run_unshared_and_says_so(caplog):
    with jax.set_mesh(mesh := explicit(2)):
        target = jnp.arange(2.0)
        oracle = oracles.from_loss(lambda x, _: jnp.sum((x - target) ** 2), lambda *_: jnp.zeros(1))
        options = {"key": KEY, "budget": 2, "batch_size": 2, "mesh": mesh}
        result = sdgrad.solve(optax.sgd(0.5), oracle, jnp.zeros(2), **options)
    assert result.params.tolist() == [0, 1] and "each device does all the work" in caplog.text


@pytest.mark.slow
def test_a_checkpoint_carries_on_with_other_devices(tmp_path):
    host.run(tmp_path, explicit(2), budget=400)  # Four whole stages.
    np.testing.assert_allclose(host.run(tmp_path).params, host.run().params, atol=1e-6)


def test_rows_go_from_the_host_straight_to_their_devices(mesh, monkeypatch):
    data = np.arange(1001 * 7.0).reshape(1001, 7)
    oracle = oracles.from_arrays(lambda x, rows: x * jnp.mean(rows), data)
    expected, data[:] = data.copy(), 0  # The oracle has its own copy.
    placed = sharding.Sharded.of(oracle, mesh).inner.data
    assert not [x for x in jax.live_arrays() if x.shape == data.shape]
    assert [shard.data.shape for shard in placed.addressable_shards] == [(126, 7)] * 8
    np.testing.assert_array_equal(np.asarray(placed)[:1001], expected)

    monkeypatch.setattr(sdgrad._memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(sdgrad._memory, "capacity", lambda: placed.nbytes / 2)
    with pytest.raises(MemoryError, match="spread its rows with mesh="):
        sdgrad.solve(optax.sgd(0.1), oracle, 0.0, key=KEY, budget=1, batch_size=1)


def test_rows_spread_unevenly_over_a_grid_match_one_device():
    grid = jax.make_mesh((2, 4), ("x", "y"))
    sharded = jax.jit(lambda: host.run(mesh=grid))()
    chex.assert_trees_all_close(jax.device_get(sharded), jax.device_get(host.run()), atol=1e-6)


def test_recover_on_a_mesh_matches_one_device():
    with jax.set_mesh(mesh := explicit(3)):
        start = jnp.zeros(6, out_sharding=jax.P("devices"))
        sharded = host.run(mesh=mesh, method="recover", start=start)
    assert jax.typeof(sharded.params) == jax.typeof(start)
    alone = host.run(method="recover")
    np.testing.assert_array_equal(sharded.history.samples, alone.history.samples)
    np.testing.assert_allclose(sharded.params, alone.params, atol=1e-4)


@pytest.mark.parametrize("staged", [False, True])
@pytest.mark.parametrize("batch", [3, 21])
def test_uneven_shares_are_weighted_by_their_rows_and_keep_the_budget(mesh, batch, staged):
    drawn = []

    def sample(key, size):
        rows = jax.random.normal(key, (size,))
        jax.debug.callback(lambda rows: drawn.extend(rows.tolist()), rows)
        return rows

    oracle = oracles.from_loss(lambda x, rows: x * jnp.mean(rows), sample)
    opt = sdgrad.restart(optax.sgd(1.0), 9, batch_size=batch)
    size = None if staged else batch
    result = sdgrad.solve(
        opt, oracle, 0.0, key=KEY, budget=2 * batch + 1, batch_size=size, mesh=mesh
    )
    jax.effects_barrier()
    assert len(drawn) == len(set(drawn)) == result.samples == 2 * batch
    np.testing.assert_allclose(result.params, -np.sum(drawn) / batch, atol=1e-6)


def compiled(run):
    """The result of a run, and the shapes of the all-reduces in its compiled program."""
    program = jax.jit(run).lower(KEY).compile()
    text = program.as_text()
    assert not re.search(r"(all-gather|all-to-all|collective-permute|reduce-scatter)\S*\(", text)
    return program(KEY), re.findall(r"= (\S+?)(?:\{[^ ]*)? all-reduce(?:-start)?\(", text)


@pytest.mark.parametrize("driver", ["solve", "minimize"])
def test_devices_only_add_up_their_answers(driver):
    def loss(params, rows):
        return jnp.mean((rows @ params["w"] + params["b"] - 1) ** 2)

    oracle = oracles.from_loss(loss, lambda key, size: jax.random.normal(key, (size, 10)))
    start, mesh = {"w": jnp.ones(10), "b": jnp.zeros(())}, Mesh(jax.devices()[:3], "devices")
    solve = functools.partial(sdgrad.solve, sdgrad.multistage_sge(0.05, 9), batch_size=20)
    run = solve if driver == "solve" else sdgrad.minimize
    result, shapes = compiled(lambda key: run(oracle, start, key=key, budget=4000, mesh=mesh))
    assert shapes and result.samples <= 4000
    assert driver == "minimize" or shapes == ["f32[11]"]  # An iteration reduces one vector.
    chex.assert_trees_all_close(result.params, {"w": jnp.zeros(10), "b": 1.0}, atol=1e-3)


@pytest.mark.slow
def test_trials_spread_over_a_mesh():
    def run(key):
        problem = problems.sparse_glr(key, 20, 2)
        opt = sdgrad.restart(sdgrad.smd(0.1), 10, batch_size=10)
        return sdgrad.solve(opt, problem.oracle, jnp.zeros(20), key=key, budget=100)

    with jax.set_mesh(mesh := explicit(8)):
        spread = jax.device_get(sdgrad.trials(run, KEY, 11, mesh=mesh))
    alone = jax.device_get(sdgrad.trials(run, KEY, 11))
    chex.assert_trees_all_close(spread, alone, atol=1e-5)


def on_two_hosts(*arguments):
    isolated = [
        "unshare",
        "-n",
        "-u",
        "sh",
        "-c",
        '"$0" -c "$1" && shift && exec "$0" "$@"',
        sys.executable,
        LOOPBACK_UP,
    ]
    if (
        not shutil.which("unshare")
        or subprocess.run([*isolated, "-c", ""], capture_output=True).returncode
    ):
        pytest.skip("keeping Gloo on loopback needs permission to run `unshare -n -u`")
    environment = os.environ | {"PYTHONPATH": str(HERE.parent)}
    finished = subprocess.run(
        [*isolated, HERE / "two_hosts.py", *arguments],
        capture_output=True,
        text=True,
        env=environment,
    )
    assert finished.returncode == 0, finished.stderr[-3000:]
    return json.loads(finished.stdout.splitlines()[-1])


@pytest.mark.slow
def test_two_hosts_match_one_device_and_outlive_a_kill(tmp_path):
    report, alone = on_two_hosts("kill", tmp_path), host.run()
    assert report["survivor"] != 0 and 0 < int(max(report["saved"]).split("-")[1]) < 6000
    keys = (jax.random.fold_in(KEY, index) for index in range(3))
    expected = [float(jax.random.uniform(key)) for key in keys]
    for params, samples, draws in report["results"]:
        np.testing.assert_allclose(params, alone.params, atol=1e-6)
        assert samples == alone.samples and draws == expected


def in_turn(lengths):
    """The order in which the shards' rows, laid end to end, make one stream."""
    return np.concatenate([np.arange(rows) for rows in lengths]).argsort(kind="stable")


@pytest.mark.parametrize("lengths", [(5,), (3, 3), (0, 4, 2), (7, 1, 7, 4), (2, None, 5)])
def test_hosts_take_turns_until_their_shards_end(lengths):
    real = [20 if rows is None else rows for rows in lengths]
    owners = np.repeat(np.arange(len(real)), real)[in_turn(real)]
    for rank, position in np.ndindex(len(real), 22):
        assert Shards(list(lengths), rank).own(position) == np.sum(owners[:position] == rank)


@pytest.mark.slow
def test_two_hosts_pool_their_own_loaders(tmp_path):
    def stream(*lengths):
        parts = (zip(each, lengths, strict=True) for each in (loader_host.X, loader_host.Y))
        return [np.concatenate([x[:n] for x, n in part])[in_turn(lengths)] for part in parts]

    def descend(X, y):
        w, size = np.zeros(3), loader_host.BATCH
        for rows in np.arange(len(y) // size * size).reshape(-1, size):
            w -= loader_host.RATE * (X[rows] @ w - y[rows]) @ X[rows] / size
        return [pytest.approx(w, abs=1e-5), len(y) // size * size]

    first, second = on_two_hosts("loaders", tmp_path)
    assert first["uneven"] == descend(*stream(*loader_host.LENGTHS))
    assert first["one empty"] == descend(*stream(2000, 0))
    assert first["resumed"] == first["uneven"] and int(first["saved"][-1].split("-")[1]) > 0
    for name in ("fails", "fails at once", "no batch"):
        own = second.pop(name)
        assert ("must yield a batch of 0 rows" if name == "no batch" else "unplugged") in own
        assert first.pop(name).startswith(f'RuntimeError("Process 1 failed with {own[:10]}')
    assert "yield different rows" in first["other types"]
    assert "different oracle" in first["other rows"]
    exact = np.linalg.lstsq(*stream(6000, 6000))[0]
    assert first["even"] == [pytest.approx(exact, abs=1e-3), "reached the noise floor", ""]
    assert "shuffle" in first["drifts"][1] and "shuffle" in first["drifts"][2]
    assert "rows repeat, about 2 times" in first["unsharded"][2]
    assert first | {"saved": 0} == second | {"saved": 0}
