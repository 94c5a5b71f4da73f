"""Runs every example in the README, the docs and the notebooks."""

import pathlib
import re
import subprocess
import sys

import nbclient
import nbformat
import pytest

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(x, marks=pytest.mark.slow) for x in PAGES[1:] if examples(x))],
    ids=lambda page: page.name,
)
@pytest.mark.usefixtures("quick_compile")
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8"))
        for name, anchor in links:
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {name}#{anchor}"


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^.*pytest.*$", PAGES[0].read_text(encoding="utf-8"), re.M)
    assert command in (ROOT / ".ci/run").read_text()


def plots(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
@pytest.mark.usefixtures("quick_compile")
def test_notebook_runs_and_plots(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(path, as_version=4)
    stored = plots(notebook)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    assert plots(notebook) == stored > 0


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_first_cell_installs_from_a_url_or_a_wheel_or_says_how(path, tmp_path, monkeypatch):
    cell, commands = nbformat.read(path, as_version=4).cells[0].source, []
    wheel = tmp_path.resolve() / "sdgrad-0.1.0-py3-none-any.whl"
    wheel.touch()

    def record(command, **options):
        commands.append(command)
        return subprocess.CompletedProcess(command, 0)

    def install(source):
        commands.clear()
        exec(cell.replace('SOURCE = ""', f"SOURCE = {source!r}"), {})
        return [command[-1] for command in commands if "pip" in command]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(subprocess, "run", record)
    assert install("") == []
    monkeypatch.setitem(sys.modules, "sdgrad", None)  # As if it were not installed.
    assert install(wheel.name) == [f"sdgrad[plot,sklearn] @ {wheel.as_uri()}"]
    assert install("file:///a/clone") == ["sdgrad[plot,sklearn] @ git+file:///a/clone"]
    for source in ("", "absent.whl"):
        with pytest.raises(RuntimeError, match="upload the"):
            install(source)
