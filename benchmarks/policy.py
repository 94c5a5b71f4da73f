"""`recover` and `minimize` against their targets and against tuned baselines.

    python benchmarks/policy.py [TABLE ...] [--cache DIR]

Prints Markdown. With --cache, finished rows are kept, so a stopped run resumes.
"""

import argparse
import dataclasses
import functools
import hashlib
import itertools
import json
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import ordinary
from designs import HUBER, LOGISTIC, Design, dense_problem, sparse_problem

import sdgrad
from sdgrad._experiments import baselines
from sdgrad._experiments.baselines import Task

# The policy was developed on seeds from 0 to 1,999; baselines are tuned on others again.
SEED, PILOT = 20_000, jax.random.key(5)
SMALL, LARGE = Task(100_000, 50, 200_000), Task(500_000, 250, 250_000)
ALPHAS = (1.0, 0.5, 0.1)
ROWS = (
    [(SMALL, {"activation": a, "condition": k}) for k in (1.0, 10.0, 100.0) for a in ALPHAS]
    + [(SMALL, {"activation": a, "noise": 0.1}) for a in ALPHAS]
    + [(SMALL, {"activation": a, "tail_df": 5.0}) for a in ALPHAS]
    + [(LARGE, {"activation": a, "noise": z}) for a in ALPHAS for z in (0.001, 0.1)]
)
DESIGNS = {
    "AR(1) features, ρ = 0.9": Design(chain=0.9),
    "every pair correlated 0.5": Design(common=0.5),
    "skewed features, scales over 1,000 to 1": Design(skewed=True, spread=1000.0),
    "uncentred, mean 3 deviations": Design(mean=3.0),
    "logistic": Design(loss=LOGISTIC),
    "Huber, 5% outliers": Design(loss=HUBER),
}


def keys(count):
    return [jax.random.key(SEED + index) for index in range(count)]


def spread(ratios):
    return [f"{value:.2f}" for value in np.quantile(ratios, [0.5, 0.9])]


def describe(task):
    tail = ", t₅" if task.tail_df else ""
    return (
        f"n = {task.n:,}, σ = {task.noise:g}, α = {task.activation:g}, κ = {task.condition:g}{tail}"
    )


@jax.jit
def limit(task, key):
    return task.draw(jax.random.split(key)[0]).known_support_error(task.budget)


def ratios(run, task, count):
    return [float(run(key).history.metric[-1] / limit(task, key)) for key in keys(count)]


def targets(cached):
    yield "Problem", "Median", "Ninth decile"

    def row(task):
        run = functools.partial(baselines.run_recover, task, plain=False)
        return spread(ratios(run, task, 20 if task.n == SMALL.n else 10))

    for base, changes in ROWS:
        task = dataclasses.replace(base, **changes)
        yield describe(task), *cached(row, task)

    @jax.jit
    def with_loss(design, key):
        n, s, budget = 2000, 20, 100_000
        oracle, solution, difficulty = sparse_problem(design, key, n, s)
        found = sdgrad.recover(
            oracle, jnp.zeros(n), sdgrad.sparsity.top_k(s), key=key, budget=budget
        )
        return jnp.linalg.norm(found.params - solution) * budget**0.5 / difficulty

    def design_row(design):
        return spread([with_loss(design, key) for key in keys(20)])

    for name, design in DESIGNS.items():
        yield f"`from_loss`: {name}", *cached(design_row, design)

    groups, draw, keep = np.arange(10_000) // 5, sdgrad.problems, sdgrad.sparsity
    structured = {
        "10 of 2,000 groups of 5": (
            lambda k: draw.group_sparse_glr(k, groups, 10),
            keep.top_groups(10, groups),
        ),
        "rank 3, 60 by 40": (lambda k: draw.low_rank_glr(k, (60, 40), 3), keep.low_rank(3)),
        "s given as 100 when it is 50, n = 100,000": (
            lambda k: draw.sparse_glr(k, 100_000, 50),
            keep.top_k(100),
        ),
    }

    def structure_row(name):
        @jax.jit
        def run(key):
            problem = structured[name][0](key)
            start = jnp.zeros_like(problem.solution)
            found = sdgrad.recover(
                problem.oracle, start, structured[name][1], key=key, budget=200_000
            )
            return problem.error(found.params) / problem.known_support_error(200_000)

        return spread([run(key) for key in keys(20)])

    for name in structured:
        yield name, *cached(structure_row, name)


def awkward(cached):
    """Every combination in `ordinary`, as a stream on eight seeds and as arrays on two."""
    columns = "Runs", "Median", "Worst", "Over 10, with success", "Within 2, without", "Coverage"
    yield "Answer", "Rows from", *columns

    def row(kind, stream):
        found = []
        for index, names in enumerate(ordinary.combinations()):
            if names[0] == kind:
                case, seeds = ordinary.draw(*names, SEED), SEED + 10 * index + np.arange(10)
                for seed in seeds[:8] if stream else seeds[8:]:
                    ratio, status, covered = ordinary.run(case, int(seed), stream)
                    found.append((ratio, status, covered if names[1] in ordinary.SMOOTH else []))
        return found

    def cells(runs, stream):
        errors, statuses = np.array([run[:2] for run in runs]).T
        success = statuses == sdgrad.Status.NOISE_FLOOR
        # With arrays the intervals are for the population behind the table, which is not known.
        coverage = f"{np.mean([x for run in runs for x in run[2]]):.1%}" if stream else ""
        shy = f"{np.mean(~success[errors < 2]):.1%}"
        spread = f"{np.median(errors):.2f}", f"{errors.max():.3g}"
        return len(runs), *spread, np.sum(success & (errors > 10)), shy, coverage

    for stream, name in ((True, "`from_loss`"), (False, "`from_arrays`")):
        kinds = {kind: cached(row, kind, stream) for kind in ordinary.KINDS}
        for kind, runs in kinds.items() if stream else ():
            yield kind, name, *cells(runs, stream)
        yield "all", name, *cells([run for runs in kinds.values() for run in runs], stream)


def steadied(method, task, schedule, score):
    """The best step lies near the edge of divergence, which moves with n: retry it at full size."""
    factors = (1, 1.25, 0.8, 0.6, 0.4)
    candidates = [schedule._replace(rate=schedule.rate * factor) for factor in factors]
    return min(candidates, key=lambda each: score(baselines.run(method, task, each, PILOT)))


def final_error(result):
    return float(result.history.metric[-1])


def peers(cached):
    methods = ("IHT", "SMD-SR", "SGE-SR")
    yield "Problem", "`recover`", *(f"{method}, tuned" for method in methods)

    def cell(method, task):
        run = functools.partial(baselines.run_recover, task, plain=False)
        if method:
            schedule = steadied(method, task, baselines.tune(method, task), final_error)
            schedule = baselines.search(method, task, schedule, free_batch=True)
            run = functools.partial(baselines.run, method, task, schedule)
        return f"{np.median(ratios(run, task, 5)):.3g}"

    for changes in (
        {},
        {"condition": 10.0},
        {"condition": 100.0},
        {"activation": 0.1},
        {"noise": 0.1},
    ):
        task = dataclasses.replace(SMALL, **changes)
        yield describe(task), *(cached(cell, method, task) for method in (None, *methods))


def to_one_percent(result):
    """The first recorded iteration at which the error is 1% of the initial one."""
    history = jax.device_get(result.history)
    reached = history.metric <= 0.01 * history.metric[0]
    return float(history.iterations[np.argmax(reached)]) if reached.any() else np.inf


def fastest(method, task, batch):
    """Iterations to 1% at a constant batch, with the best of a grid on a pilot seed."""
    task = dataclasses.replace(task, budget=int(batch * 500 * task.condition**0.5))
    pilot = dataclasses.replace(task, n=40 * task.s)
    scale = baselines.noise_growth(pilot.n) / baselines.noise_growth(task.n)

    def score(result):
        return to_one_percent(result), final_error(result)

    def on_pilot(schedule):
        return score(
            baselines.run(method, pilot, schedule._replace(batch=round(batch * scale, 0)), PILOT)
        )

    rates, lengths = 2.0 ** np.arange(-4, 3.5, 0.5), 12.5 * 2.0 ** np.arange(6)
    grid = itertools.product(rates.tolist(), lengths.tolist(), baselines.WINDOWS)
    best = min(
        (baselines.Schedule(r, n, float(batch), 1e9, w, w) for r, n, w in grid), key=on_pilot
    )
    best = steadied(method, task, best, score)
    count = np.median([to_one_percent(baselines.run(method, task, best, key)) for key in keys(5)])
    return float(count), task.budget // batch


def own_pace(task, plain):
    """`recover`'s iterations to 1%, probes included, and its mean batch until then."""
    results = [baselines.run_recover(task, key, plain=plain) for key in keys(5)]
    counts = [to_one_percent(result) for result in results]
    batches = [
        np.interp(count, result.history.iterations, result.history.samples) / count
        for count, result in zip(counts, results, strict=True)
    ]
    return float(np.median(counts)), round(np.median(batches))


def counted(found, most):
    return f"{found:,.0f}" if np.isfinite(found) else f"over {most:,}"


def iterations(cached):
    yield "κ", "Batch", "`recover`", "IHT, tuned", "SMD-SR, tuned"
    for condition in (1.0, 10.0, 100.0):
        task = dataclasses.replace(SMALL, condition=condition)
        count, batch = cached(own_pace, task, False)
        theirs = [counted(*cached(fastest, method, task, batch)) for method in ("IHT", "SMD-SR")]
        yield f"{condition:g}", batch, f"{count:.0f}", *theirs


def rounds(cached):
    """A round is one all-reduce: on 64 hosts, 12 latencies and two vectors' time at 10 Gbit/s."""
    yield "κ", "Method", "Batch", "Rounds", "MB reduced", "Projected s, 1 ms", "Projected s, 50 ms"
    size = 4 * SMALL.n
    for condition in (1.0, 10.0, 100.0):
        task = dataclasses.replace(SMALL, condition=condition)
        for name, plain in (("`recover`", False), ("plain SGE-SR", True)):
            count, batch = cached(own_pace, task, plain)
            for method, (found, most) in (
                (name, (count, 0)),
                ("SMD-SR, tuned", cached(fastest, "SMD-SR", task, batch)),
            ):
                taken, prefix = (found, "") if np.isfinite(found) else (most, "over ")
                times = [taken * (12 * delay + 2 * size / 1.25e9) for delay in (0.001, 0.05)]
                cells = [f"{prefix}{value:,.0f}" for value in (taken, taken * size / 1e6, *times)]
                yield f"{condition:g}", method, batch, *cells


DIMENSION, BUDGET = 50, 100_000
TUNED = {
    "SGD": optax.sgd,
    "Nesterov": functools.partial(optax.sgd, momentum=0.9, nesterov=True),
    "Adam": optax.adam,
}
TUNING_FREE = {
    "Prodigy": lambda decay: optax.contrib.prodigy(decay),
    "DoG": lambda decay: optax.contrib.dog(decay),
    "schedule-free": lambda decay: optax.contrib.schedule_free_adamw(0.0025, warmup_steps=100),
}


@functools.partial(jax.jit, static_argnums=(0, 1))
def optax_gaps(name, batch, design, condition, key, rates, floors):
    """The gap for each peak rate and each floor of its cosine decay, all on the same samples."""
    oracle, gap = dense_problem(design, key, DIMENSION, condition, rotated=True)

    def run(rate, floor):
        def schedule(count):
            return rate * (floor + (1 - floor) * (1 + jnp.cos(jnp.pi * count * batch / BUDGET)) / 2)

        opt = (TUNED | TUNING_FREE)[name](schedule)

        def step(t, carry):
            params, state = carry
            gradient = oracle.gradient(jax.random.fold_in(key, t), [params], [1.0], batch)
            updates, state = opt.update(gradient, state, params)
            return optax.apply_updates(params, updates), state

        start = jnp.zeros(DIMENSION)
        params, state = jax.lax.fori_loop(0, BUDGET // batch, step, (start, opt.init(start)))
        if name == "schedule-free":
            params = optax.contrib.schedule_free_eval_params(state, params)
        return jnp.nan_to_num(gap(params), nan=jnp.inf)

    return jax.vmap(run)(rates, floors)


def dense(cached):
    yield (
        "Problem",
        "`minimize`",
        "Gradients a sample",
        "Best tuned",
        "Which",
        "Ratio",
        *TUNING_FREE,
    )

    @jax.jit
    def ours(design, condition, key):
        oracle, gap = dense_problem(design, key, DIMENSION, condition, rotated=True)
        return gap(sdgrad.minimize(oracle, jnp.zeros(DIMENSION), key=key, budget=BUDGET).params)

    def row(design, condition):
        def median(name, batch, rate, floor):
            settings = (np.full_like(rates, rate), np.full_like(floors, floor))
            return np.median(
                [optax_gaps(name, batch, design, condition, key, *settings)[0] for key in keys(7)]
            )

        rates, floors = (grid.ravel() for grid in np.meshgrid(2.0 ** np.arange(-11, 6), [0.0, 1.0]))
        best = []
        for name, batch in itertools.product(TUNED, (16, 128)):
            pilots = [
                optax_gaps(name, batch, design, condition, jax.random.key(seed), rates, floors)
                for seed in (5, 6)
            ]
            scores = np.max(pilots, axis=0)
            index = np.argmin(scores)
            best.append((scores[index], name, batch, rates[index], floors[index]))
        _, *choice = min(best)
        mine, theirs = np.median([ours(design, condition, key) for key in keys(7)]), median(*choice)
        rates, floors = rates[:1], floors[:1]
        free = [min(median(name, batch, 1.0, 0.0) for batch in (16, 128)) for name in TUNING_FREE]
        return (
            f"{mine:.1e}",
            2,
            f"{theirs:.1e}",
            choice[0],
            f"{mine / theirs:.2g}",
            *(f"{gap:.1e}" for gap in free),
        )

    cases = {
        "least squares, σ = 0.001": Design(noise=0.001),
        "least squares, σ = 1": Design(noise=1.0),
        "logistic, margins of 8": Design(loss=LOGISTIC, signal=8.0),
        "logistic, margins of 1": Design(loss=LOGISTIC),
    }
    for (name, design), condition in itertools.product(cases.items(), (10.0, 300.0, 10_000.0)):
        yield f"{name}, κ = {condition:,.0f}", *cached(row, design, condition)


def main():
    tables = {
        table.__name__: table for table in (awkward, targets, iterations, rounds, dense, peers)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(tables))
    parser.add_argument("--cache", type=pathlib.Path)
    options = parser.parse_args()

    def cached(function, *arguments):
        if options.cache is None:
            return function(*arguments)
        options.cache.mkdir(parents=True, exist_ok=True)
        path = (
            options.cache / hashlib.sha256(f"{function.__name__}{arguments}".encode()).hexdigest()
        )
        if not path.exists():
            path.write_text(json.dumps(function(*arguments)))
        return json.loads(path.read_text())

    for name in options.tables or tables:
        print(f"\n## {name}\n")
        for index, row in enumerate(tables[name](cached)):
            print("| " + " | ".join(map(str, row)) + " |", flush=True)
            if index == 0:
                print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
