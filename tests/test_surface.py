"""The public names and signatures, and the direction of imports."""

import ast
import enum
import importlib
import inspect
import pathlib
import re
import subprocess
import sys

ROOT = pathlib.Path(__file__).parent.parent
MODULES = [
    "",
    ".geometry",
    ".sparsity",
    ".penalties",
    ".oracles",
    ".problems",
    ".theory",
    ".estimators",
]
LAYERS = [
    "geometry",
    "sparsity",
    "penalties",
    "_methods",
    "theory",
    "oracles",
    "problems",
    "_drivers",
    "_migrations",
    "_solvers",
    "_adaptive",
    "estimators",
    "_experiments",
    "_cli",
    "__main__",
]


def signature(function):
    found = inspect.signature(function)
    bare = [part.replace(annotation=part.empty) for part in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def describe(name, value):
    if inspect.isfunction(value):
        yield name + signature(value)
    elif isinstance(value, enum.EnumMeta):
        yield f"{name}: {', '.join(f'{member.name}={member.value}' for member in value)}"
    elif inspect.isclass(value):
        fields = getattr(value, "_fields", None)
        yield f"{name}: {', '.join(fields)}" if fields else name + signature(value)
        for attribute in dir(value):
            member = inspect.getattr_static(value, attribute)
            home = getattr(getattr(member, "fget", member), "__module__", None) or ""
            if (
                not attribute.startswith("_")
                and home.startswith("sdgrad")
                and "request" not in attribute
            ):
                yield f"{name}.{attribute}" + (signature(member) if callable(member) else "")


def surface():
    for suffix in MODULES:
        module = importlib.import_module(f"sdgrad{suffix}")
        for name in sorted(module.__all__):
            yield from describe(f"sdgrad{suffix}.{name}", getattr(module, name))


def test_public_names_and_signatures_are_pinned():
    assert list(surface()) == (ROOT / "tests/surface.txt").read_text().splitlines()


def test_the_docs_name_everything_public():
    docs = " ".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    for suffix in MODULES:
        for name in importlib.import_module(f"sdgrad{suffix}").__all__:
            assert re.search(rf"\b{name}\b", docs), name


def test_imports_run_one_way():
    def layer(name):
        return LAYERS.index(name) if name in LAYERS else -1

    for path in (ROOT / "sdgrad").rglob("*.py"):
        own = path.relative_to(ROOT / "sdgrad").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [
                alias.name for alias in getattr(node, "names", []) if isinstance(alias, ast.alias)
            ]
            for name in (
                [f"{node.module}.{x}" for x in names] if isinstance(node, ast.ImportFrom) else names
            ):
                package, _, rest = name.partition(".")
                if package == "sdgrad" and own != "__init__":
                    # The whole package stands above the policy.
                    assert layer(rest.partition(".")[0] or "_solvers") <= layer(own), (
                        f"{path}: {name}"
                    )


def test_importing_loads_no_extra_and_sets_no_option():
    program = (
        "import sys, jax; before = dict(jax.config.values); import sdgrad; "
        "assert before.items() <= jax.config.values.items(); "
        "assert not {'matplotlib', 'sklearn', 'orbax'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)
