"""A child process for the tests that kill, interrupt or pair up runs.

    python host.py FOLDER PAUSE [PORT PROCESS_ID]

It runs `solve` with a checkpoint in FOLDER, resting PAUSE seconds a step, and prints its result.
"""

import inspect
import json
import signal
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import sdgrad

TIMEOUTS = ("heartbeat_timeout_seconds", "shutdown_timeout_seconds")  # JAX 0.7 lacks the second.


def run(folder=None, pause=0.0, mesh=None, method="solve"):
    random = np.random.default_rng(0)
    design = random.normal(size=(101, 6))
    target = design[:, 1] - design[:, 4] + 0.1 * random.normal(size=101)

    def loss(x, batch):
        if pause:
            jax.debug.callback(lambda: time.sleep(pause))
        return jnp.mean((batch[0] @ x - batch[1]) ** 2)

    oracle, structure = sdgrad.oracles.from_arrays(loss, (design, target)), sdgrad.sparsity.top_k(2)
    options = {"key": jax.random.key(0), "budget": 6000, "mesh": mesh, "checkpoint": folder}
    if method == "recover":
        return sdgrad.recover(oracle, jnp.zeros(6), structure, **options)
    opt = sdgrad.sge_sr(0.2, structure, 10)
    return sdgrad.solve(opt, oracle, jnp.zeros(6), batch_size=15, records=5, **options)


def main(folder, pause, port=None, process=None):
    # A shell starts its background jobs deaf to Ctrl-C, and their children inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    jax.config.update("jax_disable_most_optimizations", True)
    mesh = None
    if port:
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        options = inspect.signature(jax.distributed.initialize).parameters
        patience = {name: 10 for name in TIMEOUTS if name in options}
        jax.distributed.initialize(
            coordinator_address=f"127.0.0.1:{port}",
            coordinator_bind_address=f"127.0.0.1:{port}",
            num_processes=2,
            process_id=int(process),
            cluster_detection_method="deactivate",
            **patience,
        )
        mesh = jax.sharding.Mesh(jax.devices(), "hosts")
    result = run(folder, float(pause), mesh)
    print(json.dumps([np.asarray(result.params).tolist(), int(result.samples)]), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
