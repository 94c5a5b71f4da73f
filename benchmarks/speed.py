"""Speed and memory. Each pair is measured in one run, turn about, with compilation apart.

    python benchmarks/speed.py [NAME ...]

Prints Markdown. Run it on an otherwise idle machine.
"""

import dataclasses
import functools
import resource
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sdgrad
from sdgrad import geometry, problems, sparsity
from sdgrad._experiments.baselines import Task, run_recover

KEY, PAPER = jax.random.key(0), Task(500_000, 250, 250_000)


def compile_(function, *arguments):
    """A call without arguments, and the seconds that tracing and compiling it took."""
    began = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    return lambda: jax.block_until_ready(compiled(*arguments)), time.perf_counter() - began


def race(*calls, repeats=21):
    """The median seconds of each call."""
    times = np.zeros((repeats, len(calls)))
    for repeat, index in np.ndindex(times.shape):
        began = time.perf_counter()
        calls[index]()
        times[repeat, index] = time.perf_counter() - began
    return np.median(times, axis=0)


def versus(name, ours, theirs, steps=1):
    mine, other = race(ours[0], theirs[0]) / steps * 1e3
    detail = f"{mine:.3g} ms against {other:.3g} ms"
    return name, f"{mine / other:.2f} times", detail, f"{ours[1]:.1f} s"


def recover(task):
    return compile_(functools.partial(run_recover, plain=False), task, KEY)


def trial():
    (ours, compiling), rows = recover(PAPER), 100
    draw, _ = compile_(lambda key: jax.random.normal(key, (rows, PAPER.n)), KEY)
    mine, drawing = race(ours, draw, repeats=3) * [1, PAPER.budget / rows]
    name = "One `recover` trial, n = 500,000, against drawing its regressors"
    detail = f"{mine:.2f} s against {drawing:.0f} s"
    yield name, f"{drawing / mine:.0f} times faster", detail, f"{compiling:.1f} s"


def updates():
    def loop(opt, steps=200):
        def run(params, gradients):
            def step(carry, t):
                params, state = carry
                moves, state = opt.update(gradients * jnp.cos(t), state, params)
                return (optax.apply_updates(params, moves), state), None

            return jax.lax.scan(step, (params, opt.init(params)), jnp.arange(float(steps)))[0]

        return compile_(run, *jax.random.normal(KEY, (2, PAPER.n)))

    adam = loop(optax.adam(1e-3))
    for name, opt in [
        ("Euclidean SGE", sdgrad.sge(1e-3)),
        ("Euclidean SGE, `same_batch`", sdgrad.sge(1e-3, same_batch=True)),
        ("Euclidean SAGD", sdgrad.sagd(1e-3)),
        ("ℓ1 SGE, the paper's p", sdgrad.sge(1e-3, geometry.l1(), same_batch=True)),
        ("ℓ1 SGE, q = 14", sdgrad.sge(1e-3, geometry.l1(dual_exponent=14), same_batch=True)),
    ]:
        yield versus(f"{name} update against Adam's", loop(opt), adam, 200)


def squared_loss(x, batch):
    return jnp.mean((batch[0] @ x - batch[1]) ** 2)


def steps():
    n, batch, count = 10_000, 100, 100
    data = jax.random.normal(KEY, (5000, n)), jnp.ones(5000)
    oracles = {
        "`from_arrays`": sdgrad.oracles.from_arrays(squared_loss, data),
        "explicit `sparse_glr`": problems.sparse_glr(KEY, n, 10, explicit=True).oracle,
    }

    def gradients(oracle, weights):
        def run(oracle):
            def step(t, x):
                points = [x, 0.9 * x][: len(weights)]
                return x - 1e-4 * oracle.gradient(
                    jax.random.fold_in(KEY, t), points, weights, batch
                )

            return jax.lax.fori_loop(0, count, step, jnp.zeros(n))

        return compile_(run, oracle)

    for name, oracle in oracles.items():
        pair = gradients(oracle, [2.0, -1.0]), gradients(oracle, [1.0])
        yield versus(f"SGE's two gradients against one, {name}", *pair, count)

    opt = sdgrad.sge_sr(1.0, sparsity.top_k(10), 25)

    def by_solve(oracle):
        return sdgrad.solve(
            opt, oracle, jnp.zeros(n), key=KEY, budget=count * batch, batch_size=batch
        )

    def by_hand(data):
        def step(carry, key):
            params, state = carry
            picked = jax.random.randint(key, (batch,), 0, 5000)
            rows = jax.tree.map(lambda column: column[picked], data)
            moves, state = opt.update(
                sdgrad.grad(squared_loss)(params, rows, state=state), state, params
            )
            return (optax.apply_updates(params, moves), state), None

        start = jnp.zeros(n)
        return jax.lax.scan(step, (start, opt.init(start)), jax.random.split(KEY, count))[0]

    pair = compile_(by_solve, oracles["`from_arrays`"]), compile_(by_hand, data)
    yield versus("`solve` against a hand-written `scan`", *pair, count)


def many():
    def by_solve(key):
        problem = problems.sparse_glr(key, 1000, 10)
        opt = sdgrad.sge_sr(8.0, sparsity.top_k(10), 20)
        return sdgrad.solve(
            opt, problem.oracle, jnp.zeros(1000), key=key, budget=20_000, batch_size=50
        ).params

    def by_recover(key):
        return run_recover(Task(1000, 10, 20_000), key, plain=False).params

    keys = jax.random.split(KEY, 50)
    for name, run in (("`solve`", by_solve), ("`recover`", by_recover)):
        one, each = jax.jit(run).lower(KEY).compile(), list(keys)
        looped = (lambda one=one, each=each: jax.block_until_ready([one(key) for key in each]), 0)
        yield versus(
            f"50 {name} trials, n = 1,000, `vmap` against a loop",
            compile_(jax.vmap(run), keys),
            looped,
        )


def scaling():
    base = Task(50_000, 50, 200_000)
    tasks = [
        base,
        dataclasses.replace(base, n=500_000),
        dataclasses.replace(base, budget=2_000_000),
    ]
    programs = [run_recover.lower(task, KEY, plain=False).compile() for task in tasks]
    calls = [
        lambda p=p, task=task: jax.block_until_ready(p(task, KEY))
        for p, task in zip(programs, tasks, strict=True)
    ]
    times = race(*calls, repeats=3)
    sizes = [program.memory_analysis().temp_size_in_bytes / 1e6 for program in programs]
    for index, name in ((1, "n"), (2, "the budget")):
        detail = " against ".join(f"{times[i]:.2f} s and {sizes[i]:.0f} MB" for i in (index, 0))
        yield f"Ten times {name}", f"{times[index] / times[0]:.1f} times", detail, ""


def memory():
    subprocess.run([sys.executable, __file__, "--fifty"], check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    yield (
        "Peak memory of 50 trials at the paper's size",
        f"{peak:.1f} GB",
        "whole process",
        "",
    )


def main(names):
    if names == ["--fifty"]:
        jax.block_until_ready(
            sdgrad.trials(functools.partial(run_recover, PAPER, plain=False), KEY, 50)
        )
        return
    # A child's peak starts from its parent's, so that one comes first.
    parts = {part.__name__: part for part in (memory, trial, updates, steps, many, scaling)}
    print("| What | Measured | Detail | Compilation |\n|---|---|---|---|")
    for name in names or parts:
        for row in parts[name]():
            print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
