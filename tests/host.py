"""A child process for the tests that kill, interrupt or pair up runs.

    python host.py FOLDER slow|fast [PORT PROCESS_ID PROCESSES]

It runs `solve` with a checkpoint in FOLDER, and prints its result. A slow run saves at every step.
Of several processes, the last two make the mesh.
"""

import inspect
import json
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np

import sdgrad
from sdgrad._drivers import checkpoint, drive

TIMEOUTS = ("heartbeat_timeout_seconds", "shutdown_timeout_seconds")  # JAX 0.7 lacks the second.
RANDOM, STRUCTURE = np.random.default_rng(0), sdgrad.sparsity.top_k(2)
DESIGN = RANDOM.normal(size=(101, 6))
DATA = (DESIGN, DESIGN[:, 1] - DESIGN[:, 4] + 0.1 * RANDOM.normal(size=101))
OPT = sdgrad.sge_sr(0.2, STRUCTURE, 10, batch_size=lambda stage: 4 + 4 * stage)


def loss(x, batch):
    return jnp.mean((batch[0] @ x - batch[1]) ** 2)


def run(folder=None, mesh=None, method="solve", data=DATA, start=None, budget=6000):
    oracle, start = sdgrad.oracles.from_arrays(loss, data), jnp.zeros(6) if start is None else start
    options = {"key": jax.random.key(0), "budget": budget, "mesh": mesh, "checkpoint": folder}
    if method == "recover":
        return sdgrad.recover(oracle, start, STRUCTURE, **options)
    return sdgrad.solve(OPT, oracle, start, records=5, **options)


def initialize(port, process, processes):
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    options = inspect.signature(jax.distributed.initialize).parameters
    patience = {name: 60 if "shutdown" in name else 10 for name in TIMEOUTS if name in options}
    jax.distributed.initialize(
        coordinator_address=f"127.0.0.1:{port}",
        coordinator_bind_address=f"127.0.0.1:{port}",
        num_processes=int(processes),
        process_id=int(process),
        cluster_detection_method="deactivate",
        **patience,
    )


def main(folder, pace, port=None, process=None, processes=None):
    # A shell starts its background jobs deaf to Ctrl-C, and their children inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    jax.config.update("jax_disable_most_optimizations", True)
    if pace == "slow":
        drive._SLICE_SECONDS, checkpoint.Store.is_due = 0.0, lambda self: True
    mesh = None
    if port:
        initialize(port, process, processes)
        mesh = jax.sharding.Mesh(jax.devices()[-2:], "hosts")
        if not mesh.local_devices:
            return
    result, draws = run(folder, mesh), []
    if mesh:
        draws = sdgrad.trials(jax.random.uniform, jax.random.key(0), 3, mesh=mesh).tolist()
    print(json.dumps([np.asarray(result.params).tolist(), int(result.samples), draws]), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
