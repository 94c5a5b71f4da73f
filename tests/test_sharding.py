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
import numpy as np
import optax
import pytest
from jax.sharding import Mesh

import sdgrad
from sdgrad import oracles, problems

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


def test_rows_spread_unevenly_over_a_grid_match_one_device():
    grid = jax.make_mesh((2, 4), ("x", "y"))
    sharded = jax.jit(lambda: host.run(mesh=grid))()
    chex.assert_trees_all_close(jax.device_get(sharded), jax.device_get(host.run()), atol=1e-6)


def test_recover_on_a_mesh_matches_one_device():
    sharded = host.run(mesh=Mesh(jax.devices()[:3], "devices"), method="recover")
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


@pytest.mark.parametrize(
    ("driver", "loops"),
    [
        (functools.partial(sdgrad.solve, sdgrad.multistage_sge(0.05, 9), batch_size=20), 1),
        # The policy calls the oracle from six loops, and needs nothing else from other devices.
        (sdgrad.minimize, 6),
    ],
)
def test_an_iteration_is_one_all_reduce_of_one_vector(driver, loops):
    def loss(params, rows):
        return jnp.mean((rows @ params["w"] + params["b"] - 1) ** 2)

    oracle = oracles.from_loss(loss, lambda key, size: jax.random.normal(key, (size, 10)))
    start, mesh = {"w": jnp.ones(10), "b": jnp.zeros(())}, Mesh(jax.devices()[:3], "devices")
    result, shapes = compiled(lambda key: driver(oracle, start, key=key, budget=4000, mesh=mesh))
    assert shapes == loops * ["f32[11]"] and result.samples <= 4000
    chex.assert_trees_all_close(result.params, {"w": jnp.zeros(10), "b": 1.0}, atol=1e-3)


def test_trials_spread_over_a_mesh(mesh):
    def run(key):
        problem = problems.sparse_glr(key, 20, 2)
        return sdgrad.solve(
            sdgrad.smd(0.1), problem.oracle, jnp.zeros(20), key=key, budget=100, batch_size=10
        )

    spread, alone = (
        jax.device_get(sdgrad.trials(run, KEY, 11, mesh=where)) for where in (mesh, None)
    )
    chex.assert_trees_all_close(spread, alone, atol=1e-5)


def test_two_hosts_match_one_device_and_outlive_a_kill(tmp_path):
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
        [*isolated, HERE / "two_hosts.py", tmp_path],
        capture_output=True,
        text=True,
        env=environment,
    )
    assert finished.returncode == 0, finished.stderr[-3000:]
    report, alone = json.loads(finished.stdout.splitlines()[-1]), host.run()
    assert report["survivor"] != 0 and 0 < int(max(report["saved"]).split("-")[1]) < 6000
    keys = (jax.random.fold_in(KEY, index) for index in range(3))
    expected = [float(jax.random.uniform(key)) for key in keys]
    for params, samples, draws in report["results"]:
        np.testing.assert_allclose(params, alone.params, atol=1e-6)
        assert samples == alone.samples and draws == expected
