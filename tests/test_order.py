"""A loader's answer is held against the whole stream, and repeated rows are noticed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import sdgrad
from sdgrad import Status, oracles
from sdgrad._drivers.hosts import Hosts
from sdgrad._solvers.ordering import order
from sdgrad._solvers.ordering.repeats import Repeats

pytestmark = pytest.mark.usefixtures("quick_compile")
TRUTH = np.array([0.5, 1, -1, 0.3, 0.5])


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def stream(rows, drift, shape=lambda time: time > 0.5, mean=0.0):
    """Regression rows in which one slope changes by `drift` standard errors."""
    random = np.random.default_rng(rows)
    X = np.c_[np.ones(rows), random.normal(size=(rows, 4))]
    change = drift / rows**0.5 * shape(np.linspace(0, 1, rows)) * X[:, 3]
    X[:, 3] += mean
    return X, X @ TRUTH + change + random.normal(size=rows)


def judged(X, y, answer, smooth=True):
    """The status that the audit gives to a success at `answer`."""
    oracle, answer = oracles.from_batches(squares, [(X, y)]), np.float32(answer)
    audit = order.Observer(*oracle._detached(), 0 * answer, smooth)
    audit.see(len(y), answer)
    result = sdgrad.Result(answer, len(y), 0, jnp.int32(Status.NOISE_FLOOR), None)
    result = result._replace(standard_errors=np.float32(answer != 0))
    return audit.judge(result, Hosts(None)).status


def fit(X, y):
    return np.linalg.lstsq(X, y)[0]


@pytest.mark.parametrize("mean", [0.0, 100.0])
@pytest.mark.parametrize("rows", [3000, 200_000])
@pytest.mark.parametrize("shape", [lambda time: time > 0.5, lambda time: 2 * time])
def test_under_drift_only_the_fit_of_all_the_rows_stands(rows, shape, mean):
    X, y = stream(rows, 20, shape, mean)
    assert judged(X, y, fit(X, y)) == Status.NOISE_FLOOR
    with pytest.warns(UserWarning, match="shuffle the rows"):
        status = judged(X, y, fit(X[rows // 2 :], y[rows // 2 :]))
    assert status == Status.STILL_CONVERGING


def test_drift_that_the_sample_is_too_small_to_show_is_found(monkeypatch):
    monkeypatch.setattr(order, "_SAMPLE_BYTES", 0)  # It then has 128 rows of each segment.
    X, y = stream(300_000, 20)
    with pytest.warns(UserWarning, match="shuffle the rows"):
        assert judged(X, y, fit(X[150_000:], y[150_000:])) == Status.STILL_CONVERGING


@pytest.mark.parametrize("kind", ["constrained", "heavy tails", "rare", "noisier", "no noise"])
def test_rows_that_do_not_drift_raise_no_alarm(kind):
    (X, y), random = stream(50_000, 0), np.random.default_rng(1)
    if kind == "no noise":
        X = X[X[:, 1].argsort()]
    if kind == "rare":
        X[:, 1:3] = random.random((len(X), 2)) < [1e-4, 1e-3]
    noise = {"heavy tails": random.standard_t(2, len(X)), "no noise": 0}
    scale = np.linspace(0.1, 5, len(X)) if kind == "noisier" else 1
    y = X @ TRUTH + scale * noise.get(kind, random.normal(size=len(X)))
    answer = np.maximum(fit(X, y), 0) if kind == "constrained" else fit(X[-20_000:], y[-20_000:])
    answer = TRUTH * (1 + 2e-7) if kind == "no noise" else answer
    assert judged(X, y, answer, smooth=kind != "constrained") == Status.NOISE_FLOOR


def test_an_answer_that_shuffled_rows_refute_is_no_success():
    X, y = stream(50_000, 0)
    assert judged(X, y, fit(X, y) + np.eye(5)[2] * 20 / 50_000**0.5) == Status.STILL_CONVERGING


def test_minimize_says_to_shuffle_and_warns_of_epochs():
    def minimize(batches):
        oracle = oracles.from_batches(squares, batches)
        return sdgrad.minimize(oracle, jnp.zeros(5), key=jax.random.key(0), budget=10**7)

    with pytest.warns(UserWarning, match="shuffle the rows") as caught:
        result = minimize([stream(50_000, 130)])
    assert result.status == Status.STILL_CONVERGING and caught[0].filename == __file__
    assert "shuffle" in result.message and "budget" not in result.message
    with pytest.warns(UserWarning, match="rows repeat, about 20 times"):
        minimize([stream(2000, 0)] * 20)


def table(kind, rows, random):
    features = {
        "continuous": lambda: random.normal(size=(rows, 70)).astype("f4"),
        "few values": lambda: random.integers(2, size=(rows, 2)),
        "discrete": lambda: random.poisson(1.0, (rows, 5)).astype("f4"),
        "one-hot": lambda: np.eye(500, dtype="f4")[random.integers(500, size=rows)],
        "sparse": lambda: scipy.sparse.random(rows, 999, 0.005, "csr", random_state=1),
        "items": lambda: random.normal(size=(300, 4))[random.integers(300, size=rows)],
    }[kind]()
    return features, random.random(rows) < 0.3


def times(columns, index):
    repeats = Repeats()
    for part in np.array_split(index, len(index) // 900):
        repeats.add([column[part] for column in columns])
    return repeats.times()


@pytest.mark.parametrize(
    "kind", ["continuous", "few values", "discrete", "one-hot", "sparse", "items"]
)
def test_epochs_are_told_from_rows_that_are_equal_by_chance(kind):
    random = np.random.default_rng(0)
    assert times(table(kind, 30_000, random), np.arange(30_000)) is None
    columns = table(kind, 3000, random)
    assert times(columns, np.arange(3000)) is None
    assert times(columns, np.tile(np.arange(3000), 2)) == 2
    if kind not in ("few values", "items", "one-hot"):  # Their shuffled epochs look like chance.
        assert times(columns, random.permutation(15_000) % 3000) == 5


def test_draws_with_replacement_and_part_of_an_epoch_are_noticed():
    random = np.random.default_rng(0)
    columns = table("continuous", 20_000, random)
    assert times(columns, random.integers(20_000, size=60_000)) == pytest.approx(3.16, rel=0.05)
    assert times(columns, np.arange(30_000) % 20_000) == pytest.approx(1.5, rel=0.05)
    assert times(columns, np.arange(20_200) % 20_000) is None
