"""One of two hosts, each with two devices and a loader of its own. Prints what each run gave.

python loader_host.py FOLDER PORT PROCESS_ID
"""

import itertools
import json
import os
import signal
import sys
import warnings

import host
import jax
import jax.numpy as jnp
import numpy as np
import optax

import sdgrad
from sdgrad.oracles import _feed

LENGTHS, BATCH, RATE = (12_003, 6000), 301, 0.05
RANDOM = np.random.default_rng(0)
X = [RANDOM.normal(size=(rows, 3)).astype("float32") for rows in LENGTHS]
# The shards have different optima, so a row that is lost or counted twice shows in the answer.
Y = [x @ [1, rank, -1] + RANDOM.normal(size=len(x)) for rank, x in enumerate(X)]


def loss(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def main(folder, port, rank):
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 2)
    _feed._USUAL_ROWS = 500  # So that a short run has many slices.
    host.initialize(port, rank, 2)
    mesh = jax.make_mesh((2, 2), ("hosts", "devices"))
    options = {"key": jax.random.key(0), "budget": 10**9, "mesh": mesh}

    def shard(rows=None, source=rank):
        x, y, size = X[source][:rows], Y[source][:rows], 700 + 300 * rank
        return ((x[i : i + size], y[i : i + size]) for i in range(0, max(len(y), 1), size))

    def failing(batches):
        yield from itertools.islice(shard(), batches)
        raise KeyError("unplugged")

    def solve(loader, **more):
        oracle = sdgrad.oracles.from_batches(loss, loader)
        try:
            result = sdgrad.solve(
                optax.sgd(RATE), oracle, jnp.zeros(3), batch_size=BATCH, **options, **more
            )
        except Exception as error:
            return repr(error)
        return np.asarray(result.params).tolist(), int(result.samples)

    def minimize(loader):
        with warnings.catch_warnings(record=True) as caught, jax.set_mesh(mesh):
            warnings.simplefilter("always")
            oracle = sdgrad.oracles.from_batches(loss, loader)
            result = sdgrad.minimize(oracle, jnp.zeros(3), **options)
        said = " ".join(str(each.message) for each in caught)
        return np.asarray(result.params).tolist(), result.message, said

    report = {
        "uneven": solve(shard()),
        "one empty": solve(shard(0 if rank else 2000)),
        "no batch": solve(iter([]) if rank else shard()),
        "fails at once": solve(failing(0) if rank else shard()),
        "other types": solve([(X[rank], Y[rank].astype("int32" if rank else "float32"))]),
        "fails": solve(failing(5) if rank else shard(), checkpoint=folder),
        "saved": sorted(name for name in os.listdir(folder) if name.startswith("samples-0")),
        "other rows": solve(shard(source=0), checkpoint=folder),
        "resumed": solve(shard(), checkpoint=folder),
        "even": minimize(shard(6000)),
        "drifts": minimize(shard()),
        "unsharded": minimize(shard(6000, source=0)),
    }
    # This would end the process if a checkpointed run had removed JAX's handler of preemption.
    signal.raise_signal(signal.SIGTERM)
    print(json.dumps(report), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
