"""The first call of `minimize` and `recover`, each in a fresh process with no persistent cache.

    python benchmarks/first_call.py [CASE ...] [--modes direct jit]

Prints Markdown. Times leave out the imports, and making the data.
"""

import argparse
import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import sdgrad
from sdgrad.oracles import from_arrays, from_loss
from sdgrad.sparsity import top_k


def squares():
    """A new function each time, as when a notebook's cell is run again."""
    return lambda w, batch: jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def regression(rows, columns):
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, columns))
    return X, 3 * X[:, 1] - 2 * X[:, 4] + 0.1 * random.normal(size=rows)


def arrays(rows=1000):
    """`minimize` on 1,000 x 6 arrays"""
    oracle, start = from_arrays(squares(), regression(rows, 6)), jnp.zeros(6)
    return lambda key: sdgrad.minimize(oracle, start, key=key, budget=30_000)


def sparse():
    """`recover` on 2,000 x 100 arrays"""
    oracle, start = from_arrays(squares(), regression(2000, 100)), jnp.zeros(100)
    return lambda key: sdgrad.recover(oracle, start, top_k(2), key=key, budget=10_000)


def sampler():
    """`minimize` on a sampler, 6 coefficients"""

    def sample(key, size):
        draws = jax.random.normal(key, (size, 7))
        return draws[:, :6], draws.sum(1)

    oracle, start = from_loss(squares(), sample), jnp.zeros(6)
    return lambda key: sdgrad.minimize(oracle, start, key=key, budget=50_000)


def simulator():
    """`recover` on the simulator, 30 of 30,000"""
    problem = sdgrad.problems.sparse_glr(jax.random.key(0), 30_000, 30)
    oracle, start = jax.block_until_ready((problem.oracle, jnp.zeros(30_000)))
    return lambda key: sdgrad.recover(oracle, start, top_k(30), key=key, budget=100_000)


CASES = {case.__name__: case for case in (arrays, sparse, sampler, simulator)}


def seconds(run):
    key, began = jax.block_until_ready(jax.random.key(1)), time.perf_counter()
    jax.block_until_ready(run(key).params)
    return f"{time.perf_counter() - began:.2g} s"


def measure(case, mode):
    if mode == "jit":
        return [seconds(jax.jit(case()))]
    run = case()
    times = [seconds(run), seconds(run), seconds(case())]
    return [*times, seconds(arrays(999)) if case is arrays else ""]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--modes", nargs="+", choices=("direct", "jit"), default=("direct", "jit"))
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(" | ".join(measure(CASES[options.cases[0]], options.modes[0])))
        return
    headings = {
        "direct": "First | Second | Loss defined again | One row fewer",
        "jit": "Under `jit`",
    }
    heading = " | ".join(["| Call", *map(headings.get, options.modes)]) + " |"
    print(heading, "|---" * (heading.count("|") - 1) + "|", sep="\n")
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    for name in options.cases or CASES:
        cells = [CASES[name].__doc__]
        for mode in options.modes:
            command = [sys.executable, __file__, name, "--modes", mode, "--child"]
            cells.append(subprocess.check_output(command, env=environment, text=True).strip())
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
