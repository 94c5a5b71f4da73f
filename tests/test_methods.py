"""Each method against the NumPy transcription, iterate by iterate."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference

import sdgrad
from sdgrad import geometry, sparsity

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")

SHAPE, N, STEPS = (4, 3), 12, 18
LABELS = np.array([5, 5, 0, 0, 0, 2, 7, 7, 7, 7, 2, 9])
GEOMETRIES = {
    "euclidean": (None, reference.Euclidean()),
    "box": (
        geometry.euclidean(lambda x: jnp.clip(x, -0.4, 0.5)),
        reference.Euclidean(lambda x: np.clip(x, -0.4, 0.5)),
    ),
    "l1": (geometry.l1(), reference.l1(N)),
    "group": (geometry.group(LABELS), reference.group(LABELS)),
    "nuclear": (geometry.nuclear(), reference.nuclear(SHAPE)),
}
METHODS = {
    "sagd": (sdgrad.sagd, reference.sagd),
    "sge": (functools.partial(sdgrad.sge, same_batch=True), reference.sge),
    "sge, one gradient": (sdgrad.sge, functools.partial(reference.sge, same_batch=False)),
    "smd": (sdgrad.smd, reference.smd),
}
RANDOM = np.random.default_rng(0)
START = 0.1 * RANDOM.normal(size=N)
BATCHES = RANDOM.normal(size=(STEPS, 30, N)), RANDOM.normal(size=(STEPS, 30))
GRADIENTS = [
    lambda x, rows=rows, y=y: rows.T @ (np.tanh(rows @ x) - y) / len(y)
    for rows, y in zip(*BATCHES, strict=True)
]


def flat(params):
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(params)])


def loss(params, batch):
    margins = batch[0] @ flat(params)
    return jnp.mean(jnp.log(jnp.cosh(margins)) - margins * batch[1])


def answers(opt, params=None, batches=BATCHES):
    params = jnp.asarray(START.reshape(SHAPE)) if params is None else params

    def step(carry, batch):
        params, state = carry
        updates, state = opt.update(sdgrad.grad(loss)(params, batch, state=state), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), flat(sdgrad.eval_params(state, params))

    return jax.lax.scan(step, (params, opt.init(params)), batches)[1]


def assert_same(found, expected):
    np.testing.assert_allclose(found, np.array(list(expected)), rtol=0, atol=1e-10)


@pytest.mark.parametrize("space", GEOMETRIES)
@pytest.mark.parametrize("method", METHODS)
def test_method_follows_the_paper(method, space):
    (ours, theirs), (our_space, their_space) = METHODS[method], GEOMETRIES[space]
    assert_same(answers(ours(1 / 7, our_space)), theirs(GRADIENTS, START, 7, their_space))


@pytest.mark.parametrize("space", ["l1", "group"])
def test_a_pytree_is_one_vector(space):
    ours, theirs = GEOMETRIES[space]
    params = {"a": jnp.asarray(START[0]), "b": (jnp.asarray(START[1:7]).reshape(2, 3), START[7:])}
    found = answers(sdgrad.sge(1 / 3, ours, same_batch=True), params)
    assert_same(found, reference.sge(GRADIENTS, START, 3, theirs))


@pytest.mark.parametrize("space", GEOMETRIES)
def test_multistage_sge_follows_the_paper(space):
    ours, theirs = GEOMETRIES[space]
    found = answers(sdgrad.multistage_sge([1 / 7, 1 / 9], [4, 7], geometry=ours))
    assert_same(
        found, reference.stages(reference.sge, GRADIENTS, START, [7, 9, 9], [4, 7, 7], theirs)
    )


@pytest.mark.parametrize(
    ("ours", "theirs"), [(sdgrad.sge_sr, reference.sge), (sdgrad.smd_sr, reference.smd)]
)
def test_sparse_recovery_follows_the_paper(ours, theirs):
    found = answers(ours(lambda stage: 1 / (2.0 + stage), sparsity.top_k(3), 6))
    space, sparse = reference.l1(N), reference.top_k(3)
    assert_same(
        found, reference.stages(theirs, GRADIENTS, START, [2, 3, 4], [6] * 3, space, sparse)
    )
    assert np.count_nonzero(found[5::6], axis=1).tolist() == [3, 3, 3]


def test_restart_ends_sagd_at_its_answer():
    found = answers(sdgrad.restart(sdgrad.sagd(1 / 7), 9))
    space = reference.Euclidean()
    assert_same(found, reference.stages(reference.sagd, GRADIENTS, START, [7, 7], [9, 9], space))


def test_restart_starts_adam_afresh_at_each_rate():
    found = answers(sdgrad.restart(optax.adam, 9, learning_rate=[0.1, 0.02]))
    first = answers(optax.adam(0.1), batches=tuple(part[:9] for part in BATCHES))
    second = answers(optax.adam(0.02), first[-1], tuple(part[9:] for part in BATCHES))
    assert_same(found, [*first, *second])


def test_sparsify_makes_sgd_hard_thresholding():
    x, expected = START, []
    for gradient in GRADIENTS:
        x = reference.top_k(4)(x - 0.3 * gradient(x))
        expected.append(x)
    assert_same(answers(sdgrad.sparsify(optax.sgd(0.3), sparsity.top_k(4))), expected)


def test_the_two_forms_of_sge_agree_on_exact_gradients():
    fixed = tuple(np.repeat(part[:1], STEPS, axis=0) for part in BATCHES)
    both = [answers(sdgrad.sge(0.1, same_batch=flag), batches=fixed) for flag in (True, False)]
    assert_same(*both)


def test_schedules_replace_the_coefficients():
    # Without extrapolation or averaging, and with the factor t undone, SGE is plain SGD.
    opt = sdgrad.sge(lambda count: 0.2 / (count + 1), extrapolation=0.0, averaging=lambda _: 1.0)
    np.testing.assert_allclose(answers(opt), answers(optax.sgd(0.2)), atol=1e-7)


def test_value_and_grad_reports_at_params():
    def with_aux(x, scale):
        return scale * jnp.sum(x**3), {"at": x}

    opt, start = sdgrad.sge(0.1, same_batch=True), jnp.array([1.0, 2.0])
    updates, state = opt.update(jnp.ones(2), opt.init(start), start)
    params = optax.apply_updates(start, updates)
    (value, aux), gradient = sdgrad.value_and_grad(with_aux, has_aux=True)(params, 2.0, state=state)
    assert_same([value], [2 * np.sum(params**3)])
    assert_same(aux["at"], params)
    assert_same(gradient, 1.5 * 6 * params**2 - 0.5 * 6 * start**2)
    assert_same(sdgrad.grad(with_aux, has_aux=True)(params, scale=2.0, state=state)[0], gradient)


def test_batch_size_follows_the_stages():
    opt = optax.chain(optax.clip(1.0), sdgrad.sge_sr(1.0, sparsity.top_k(1), 2, batch_size=[3, 50]))
    params = jnp.ones(3)
    state, sizes = opt.init(params), []
    for _ in range(6):
        sizes.append(int(sdgrad.batch_size(state)))
        state = jax.jit(opt.update)(params, state, params)[1]
    assert sizes == [3, 3, 50, 50, 50, 50]


def test_smd_sr_can_restart_from_the_last_iterate():
    space, sparse, x, expected = reference.l1(N), reference.top_k(3), START, []
    for stage in range(3):
        means = list(reference.smd(GRADIENTS[6 * stage : 6 * stage + 6], x, 2, space))
        x = sparse(6 * means[5] - 5 * means[4])
        expected.append(x)
    assert_same(answers(sdgrad.smd_sr(0.5, sparsity.top_k(3), 6, averaging=1.0))[5::6], expected)


def test_smd_follows_what_a_later_transformation_makes_of_its_updates():
    later = (optax.scale(0.3), optax.clip(0.02), optax.keep_params_nonnegative())
    start = jnp.abs(START)
    iterates = np.asarray(answers(optax.chain(optax.sgd(0.5), *later), start))
    means = np.asarray(answers(optax.chain(sdgrad.smd(0.5), *later), start))
    # A mean takes in the change to its last iterate one step late.
    for t in range(1, STEPS):
        asked = iterates[t - 1] - 0.5 * GRADIENTS[t](iterates[t - 1])
        assert_same(means[t], (iterates[:t].sum(0) + asked) / (t + 1))


@pytest.mark.parametrize(
    ("method", "later"),
    [
        (sdgrad.sagd, optax.chain(optax.scale(0.3), optax.clip_by_global_norm(0.05))),
        (sdgrad.sge, optax.scale_by_schedule(optax.cosine_decay_schedule(1.0, 600))),
    ],
)
def test_accelerated_methods_converge_when_their_updates_are_scaled_down(method, later):
    rows, targets = BATCHES[0][0], np.tanh(BATCHES[0][0] @ (3 * START))
    batches = tuple(np.broadcast_to(part, (600, *part.shape)) for part in (rows, targets))
    found = answers(optax.chain(method(0.1), later), batches=batches)
    np.testing.assert_allclose(found[-1], 3 * START, atol=1e-4)


def test_half_precision_params_do_not_round_the_state():
    opt, params = sdgrad.smd(1e-4, averaging=1.0), jnp.ones(2, "bfloat16")

    def step(_, carry):
        updates, state = opt.update(jnp.ones(2, "bfloat16"), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    assert jax.lax.fori_loop(0, 2500, step, (params, opt.init(params)))[0].tolist() == [0.75] * 2
