"""Each error names the argument, and after a semicolon the remedy."""

import jax
import jax.numpy as jnp
import optax
import pytest

import sdgrad
from sdgrad import geometry, oracles, penalties, problems, sparsity

KEY, X = jax.random.key(0), jnp.zeros(4)
ORACLE = oracles.from_loss(lambda x, batch: jnp.sum(x**2), lambda key, size: jnp.zeros(size))
SGD, TOP = optax.sgd(0.1), sparsity.top_k(2)


def solve(opt=SGD, oracle=ORACLE, params=X, **changes):
    return sdgrad.solve(
        opt, oracle, params, **{"key": KEY, "budget": 100, "batch_size": 10} | changes
    )


def recover(structure=TOP, params=X, **changes):
    return sdgrad.recover(ORACLE, params, structure, **{"key": KEY, "budget": 1000} | changes)


CASES = [
    ("learning_rate", lambda: sdgrad.sge(0.0)),
    ("learning_rate", lambda: sdgrad.sagd(-1)),
    ("learning_rate", lambda: sdgrad.smd(float("nan"))),
    ("learning_rate", lambda: sdgrad.sge("0.1")),
    ("learning_rate", lambda: sdgrad.sge_sr([1.0, -1.0], TOP, 5)),
    ("learning_rate", lambda: sdgrad.restart(SGD, 5, learning_rate=0.1)),
    ("averaging", lambda: sdgrad.sge(0.1, averaging=1.5)),
    ("extrapolation", lambda: sdgrad.sge(0.1, extrapolation=-1.0)),
    ("geometry", lambda: sdgrad.sge(0.1, geometry.l1)),
    ("every", lambda: sdgrad.restart(SGD, 0)),
    ("every", lambda: sdgrad.restart(SGD, [])),
    ("every", lambda: sdgrad.multistage_sge(0.1, [5, 2.5])),
    ("every", lambda: sdgrad.sparsify(SGD, TOP, every=-1)),
    ("batch_size", lambda: sdgrad.restart(SGD, 5, batch_size=[4, 2**40])),
    ("batch size", lambda: sdgrad.batch_size(SGD.init(X))),
    ("opt", lambda: sdgrad.sparsify(None, TOP)),
    ("structure", lambda: sdgrad.sparsify(SGD, 3)),
    ("s must", lambda: sparsity.top_k(0)),
    ("s must", lambda: sparsity.top_k(1.5)),
    ("s must be at most 4", lambda: sdgrad.sparsify(SGD, sparsity.top_k(5)).init(X)),
    ("s must be at most 2", lambda: recover(sparsity.top_groups(3, [0, 0, 1, 1]))),
    ("r must be at most 2", lambda: recover(sparsity.low_rank(3), X.reshape(2, 2))),
    ("no matrix", lambda: recover(sparsity.low_rank(1))),
    ("exempt", lambda: sparsity.top_k(1, exempt="bias")),
    ("exempt", lambda: recover(sparsity.top_k(1, exempt={"b": True}))),
    ("groups has 3", lambda: sdgrad.sge(0.1, geometry.group([0, 0, 1])).init(X)),
    ("groups has 3", lambda: recover(sparsity.top_groups(1, [0, 0, 1]))),
    ("groups", lambda: geometry.group([0.5, 1.0])),
    ("dual_exponent", lambda: geometry.l1(dual_exponent=1.5)),
    ("radius", lambda: geometry.l1(radius=-1)),
    ("lower", lambda: sdgrad.sge(0.1, geometry.l1(lower=1, upper=0)).init(X)),
    ("lower", lambda: sdgrad.sge(0.1, geometry.l1(lower=jnp.zeros(3))).init(X)),
    ("radius", lambda: geometry.nuclear(radius=-1)),
    ("lower and upper need real", lambda: sdgrad.smd(0.1, geometry.l1(lower=0)).init(X + 1j)),
    ("averaging", lambda: sdgrad.smd_sr(0.1, TOP, 5, averaging=2)),
    ("weight", lambda: penalties.l1(-1.0)),
    ("l2", lambda: penalties.elastic_net(1.0, float("nan"))),
    ("value", lambda: penalties.from_prox(jnp.minimum, 0.0)),
    ("penalty", lambda: sdgrad.sge(0.1, penalty=0.1)),
    ("cannot take one", lambda: sdgrad.sagd(0.1, geometry.l1(), penalty=penalties.l1(1.0))),
    ("groups has 3", lambda: sdgrad.smd(0.1, penalty=penalties.group(1.0, [0, 0, 1])).init(X)),
    ("no matrix", lambda: sdgrad.smd(0.1, penalty=penalties.nuclear(1.0)).init(X)),
    (
        "prox returned",
        lambda: sdgrad.smd(0.1, penalty=penalties.from_prox(lambda x, _: x[0], sum)).init(X),
    ),
    ("lookahead", lambda: solve(optax.lookahead(sdgrad.sparsify(SGD, TOP), 3, 0.5))),
    ("checkpoint", lambda: solve(checkpoint=True)),
    ("only gradients", lambda: solve(optax.lbfgs(), problems.sparse_glr(KEY, 4, 2).oracle)),
    ("projection", lambda: geometry.euclidean(1.0)),
    ("params does not match", lambda: sdgrad.eval_params(sdgrad.smd(0.1).init(X), X[:2])),
    ("budget", lambda: solve(budget=0)),
    ("budget", lambda: jax.jit(lambda budget: solve(budget=budget))(100)),
    ("budget .* less than one batch", lambda: solve(budget=9)),
    (
        "budget .* less than one batch",
        lambda: solve(sdgrad.restart(SGD, 5, batch_size=101), batch_size=None),
    ),
    ("budget", lambda: recover(budget=10)),
    ("batch_size", lambda: solve(batch_size=None)),
    ("batch_size", lambda: solve(batch_size=-3)),
    ("params", lambda: solve(params=jnp.zeros(4, int))),
    ("params", lambda: solve(params=None)),
    ("key", lambda: solve(key=0)),
    ("key", lambda: solve(key=jax.random.split(KEY))),
    ("oracle", lambda: solve(oracle=jnp.sum)),
    ("metric", lambda: solve(metric="error")),
    ("mesh", lambda: solve(mesh=jax.devices())),
    ("checkpoint", lambda: jax.jit(lambda: solve(checkpoint="unused"))()),
    ("tol", lambda: recover(tol=-1.0)),
    ("count", lambda: sdgrad.trials(jax.random.normal, KEY, 0)),
    ("sample", lambda: oracles.from_loss(jnp.sum, X)),
    ("data", lambda: oracles.from_arrays(jnp.sum, (X, X[:3]))),
    ("operator", lambda: solve(oracle=oracles.from_operator(lambda x, b: b, ORACLE.sample))),
    ("s must", lambda: problems.sparse_glr(KEY, n=4, s=5)),
    ("noise", lambda: problems.sparse_glr(KEY, 4, 2, noise=-1.0)),
    ("condition", lambda: problems.sparse_glr(KEY, 4, 2, condition=0.5)),
    ("tail_df", lambda: problems.sparse_glr(KEY, 4, 2, tail_df=2)),
    ("params has shape", lambda: solve(oracle=problems.sparse_glr(KEY, 5, 2).oracle)),
]


@pytest.mark.parametrize(("cause", "call"), CASES, ids=[cause for cause, _ in CASES])
def test_bad_input_names_its_cause_and_remedy(cause, call):
    with pytest.raises((ValueError, TypeError), match=f"(?s){cause}.*; "):
        call()


def test_what_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"1,000,000,000,000 coordinates would need 64,000\.0 GB"):
        problems.sparse_glr(KEY, n=10**12, s=10, explicit=True)
    wide = oracles.from_loss(
        lambda x, rows: jnp.mean(rows) * x[0],
        lambda key, size: jnp.zeros((size, 2**20)),
        microbatch=2**22,
    )
    with pytest.raises(MemoryError, match=r"would need 17,592\.2 GB.*lower microbatch"):
        solve(oracle=wide, budget=2**22, batch_size=2**22)
    with pytest.raises(MemoryError, match=r"would need 17,592\.2 GB.*lower microbatch"):
        solve(sdgrad.restart(SGD, 5, batch_size=[1, 2**22]), wide, budget=2**23, batch_size=None)


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 10**9}),
        ("0::/job/step", {"job/step/memory.max": 10**9, "memory.max": 2 * 10**9}),
        ("3:cpu:/other\n2:memory:/job", {"memory/job/memory.limit_in_bytes": 10**9}),
        ("2:memory:/docker/unseen", {"memory/memory.limit_in_bytes": 10**9}),
    ],
)
def test_the_memory_guard_heeds_every_control_group(membership, limits, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, content in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(sdgrad._memory, "_ROOT", tmp_path)
    with pytest.raises(MemoryError, match=r"the device has 1\.0 GB"):
        problems.sparse_glr(KEY, n=10**8, s=10)
