import csv
import dataclasses
import json
import pathlib
import shutil
import sys

import jax
import numpy as np
import pytest
import scipy.special

import sdgrad
from sdgrad._cli import main
from sdgrad._experiments import analytic, archive, baselines, batches, demo, recovery, reproduce

pytestmark = pytest.mark.usefixtures("quick_compile")

PNG = b"\x89PNG"


def column(path, name, **where):
    with path.open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if where.items() <= row.items()]
    return np.array([float(row[name]) for row in rows])


@pytest.mark.slow
def test_demo_prints_a_table_and_saves_a_plot(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(demo, "TASK", dataclasses.replace(demo.TASK, n=40, s=2))
    monkeypatch.setattr(demo, "TRIALS", 5)
    assert main(["demo", "--out", str(tmp_path / "new")]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if "e-0" in line][:3]
    assert [row[0] for row in rows] == ["recover", "SGE-SR", "SMD-SR"]
    assert all(float(row[4]) < 5 for row in rows), rows
    assert (tmp_path / "new/demo.png").read_bytes().startswith(PNG)


def test_without_matplotlib_the_message_names_the_extra(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["demo", "--out", str(tmp_path / "new")]) == 1
    assert "sdgrad[plot]" in capsys.readouterr().err and not (tmp_path / "new").exists()


@pytest.mark.slow
def test_reproduce_draws_everything_resumes_and_refuses_other_settings(
    tmp_path, capsys, monkeypatch
):
    task = baselines.Task(40, 2, 2000)
    monkeypatch.setitem(recovery.SIZES, "quick", recovery.Size(task, task, 2, 1, 8, 16))
    monkeypatch.setattr(recovery, "ACTIVATIONS", (0.5,))
    monkeypatch.setattr(baselines, "_MOST_MOVES", 1)
    monkeypatch.setattr(baselines, "_PILOTS", 1)
    monkeypatch.setattr(batches, "BATCHES", batches.BATCHES[:5:2])
    command = ["reproduce", "--out", str(tmp_path)]
    assert main(command) == 0
    for name in reproduce.FIGURES:
        assert (tmp_path / f"{name}.png").read_bytes().startswith(PNG)
        assert np.all(np.isfinite(column(tmp_path / f"{name}.csv", "value")))
        assert json.loads((tmp_path / f"{name}.json").read_text(encoding="utf-8"))["format"] == 2
    for method, corollary in (("SGE", 3), ("SAGD", 1)):
        labels = (f"{method}, 2 trials", f"Corollary {corollary}'s bound on the mean")
        gaps, bounds = (
            column(tmp_path / "batch-size.csv", "value", curve=label) for label in labels
        )
        assert len(gaps) and np.all(gaps < bounds)

    # A kill in mid-write leaves half a line. Only that trial is run again.
    figure, calls, run = (tmp_path / "tails.csv").read_bytes(), [], recovery.Curve.run
    (heavy, *_) = tmp_path.glob("trials/*t5.jsonl")
    heavy.write_text(heavy.read_text()[:-40])
    monkeypatch.setattr(recovery.Curve, "run", lambda *args: calls.append(1) or run(*args))
    assert main([*command, "tails"]) == 0
    assert len(calls) == 1 and (tmp_path / "tails.csv").read_bytes() == figure

    capsys.readouterr()
    assert main([*command, "--seed", "1"]) == main([*command, "--size", "paper"]) == 1
    assert "seed 0, not 1" in capsys.readouterr().err
    (tmp_path / "settings.json").write_text('{"format": 3}')
    assert main(command) == 1 and "format version 3" in capsys.readouterr().err


def test_a_folder_of_format_1_opens_without_running_a_trial(tmp_path, monkeypatch):
    folder = shutil.copytree(pathlib.Path(__file__).parent / "fixtures/figures-1", tmp_path / "out")
    monkeypatch.delattr(recovery.Curve, "run")
    assert (
        main(
            ["reproduce", "conditioning", "--size", "paper", "--trials", "1", "--out", str(folder)]
        )
        == 0
    )
    errors = column(folder / "conditioning.csv", "value", curve="κ = 1, 1 trials", axis="samples")
    assert errors.min() < 1e-4 and errors.max() > 1


def test_a_baseline_of_format_1_keeps_its_plain_mean(tmp_path, capsys):
    folder, tuned = archive.Archive(tmp_path, {}), {"rate": 0.5, "every": 9, "batch": 8}
    header = {"format": 1, "tuned": tuned | {"first_stages": 2}}
    (tmp_path / "trials/smd8.jsonl").write_text(json.dumps(header) + "\n")
    schedule = baselines.Schedule(**folder.open_curve("smd8", {}, None)[0])
    assert (
        schedule == (0.5, 9, 8, 2, 1, 1, False, 0)
        and "delete it to retune" in capsys.readouterr().out
    )


@pytest.mark.parametrize("method", ["SMD-SR", "IHT"])
def test_a_baseline_averages_by_phase(method):
    task, gradient = baselines.Task(3, 3, 100), np.array([1.0, -2.0, 0.5], "float32")
    opt = baselines.optimizer(method, task, baselines.Schedule(0.1, 4.0, 1.0, 1.0, 0.0, 1.0))

    def step(carry, _):
        updates, state = opt.update(gradient, carry[1], carry[0])
        return (carry[0] + updates, state), (carry[0] + updates, sdgrad.batch_size(state))

    path, batches = jax.lax.scan(step, (0 * gradient, opt.init(0 * gradient)), length=8)[1]
    # In three dimensions both are gradient descent. The stages end 4 and 2.5 steps further on.
    steps = np.array([1, 2, 3, 4, 5, 6, 7, 6.5])
    np.testing.assert_allclose(path, -0.1 * steps[:, None] * gradient, rtol=1e-5)
    assert batches.tolist() == [1, 1, 1, 2, 2, 2, 2, 4]


def test_a_baselines_last_stage_ends_with_the_budget():
    task, schedule = (
        baselines.Task(3, 3, 100),
        baselines.Schedule(0.1, 4.0, 1.0, 2.0, 0.0, 1.0, True),
    )
    samples = np.unique(baselines.run("SMD-SR", task, schedule, jax.random.key(0)).history.samples)
    assert np.diff(samples).tolist() == [1] * 8 + [2] * 4 + [4] * 4 + [17] * 4


@pytest.mark.slow
def test_the_search_finds_each_phases_best_averaging(monkeypatch):
    def score(method, task, schedule):
        return abs(schedule.first_window - 0.1) + abs(schedule.second_window - 1)

    monkeypatch.setattr(baselines, "_score", score)
    for method in ("IHT", "SMD-SR", "SGE-SR"):
        assert baselines.tune(method, baselines.Task(40, 2, 2000))[4:6] == (0.1, 1)


def test_quadrature_matches_the_closed_form_variance():
    def moment(power):  # E|t|^power for Student's t₄
        return (
            2**power
            * scipy.special.gamma((power + 1) / 2)
            * scipy.special.gamma(2 - power / 2)
            / np.sqrt(np.pi)
        )

    for x in (0.01, 0.5, 7.0):
        mean = moment(1) / 2 + x**0.5 * moment(1.5)
        square = moment(2) / 4 + x**0.5 * moment(2.5) + x * moment(3)
        objective = x * moment(1) / 2 + 2 / 3 * x**1.5 * moment(1.5)
        np.testing.assert_allclose(
            analytic.oracle_moments(x, noisy=False), (square - mean**2, objective), rtol=1e-4
        )
