"""Imports point up the list in docs/architecture.md, and use only what other libraries publish."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = "logkg_jax"
LAYERS = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)
SOURCES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text("utf-8"))
    for folder in (PACKAGE, "examples")
    for path in sorted((ROOT / folder).rglob("*.py"))
}

# The conveniences, such as `sol.plot()` and `output=`, that reach down from inside a function.
REACH_DOWN = {
    ("logkg_jax/base/result.py", "files"),
    ("logkg_jax/base/result.py", "plotting"),
    ("logkg_jax/stepping/solution.py", "files"),
    ("logkg_jax/stepping/solution.py", "plotting"),
    ("logkg_jax/stepping/resume.py", "files"),
    ("logkg_jax/stepping/solve.py", "files"),
    ("logkg_jax/studies/fitting/observations.py", "files"),
    ("logkg_jax/studies/sweeping/sweep.py", "files"),
}

# Published despite their underscores: a named tuple's methods, and the way out of a process.
PUBLISHED = {"_asdict", "_fields", "_make", "_replace", "_exit"}


def imports(node, in_function=False):
    """Each dotted name that is imported, and whether that happens inside a function."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        assert not getattr(node, "level", 0), "A relative import would hide its layer."
        start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        yield from ((start + alias.name, in_function) for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child, in_function or isinstance(node, ast.FunctionDef))


def downward(path, tree):
    """The layers below its own that a file imports, and whether it does inside a function."""
    own = path.split("/")[1]
    if own not in LAYERS[:-1]:
        return set()
    above = {*LAYERS[: LAYERS.index(own) + 1], "__version__"}
    # The package itself has every layer's names, so only the last layer may import it.
    found = [(f"{name}.*".split("."), inside) for name, inside in imports(tree)]
    return {(to[1], inside) for to, inside in found if to[0] == PACKAGE and to[1] not in above}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def own_names(trees):
    """Every name that these files define or set."""
    names = set()
    for node in (node for tree in trees for node in ast.walk(tree)):
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                names.add(name)
            case ast.Name(id=name, ctx=ast.Store()):
                names.add(name)
            case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
                names.add(name)
            case ast.Call(func=ast.Attribute(attr="__setattr__"), args=[_, ast.Constant(name), _]):
                names.add(name)
    return names


def foreign_secrets(tree, own):
    """The private names that a file imports from another library, or reads and did not define."""
    dotted = [name for name, _ in imports(tree) if not name.startswith(PACKAGE)]
    found = {part for name in dotted for part in name.split(".")}
    found |= {"_internal" for name in dotted if "internal" in name.split(".")}
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(attr=name) if name not in own:
                found.add("_internal" if name == "internal" else name)
            case ast.Call(func=ast.Name("getattr" | "setattr"), args=[_, ast.Constant(name), *_]):
                found |= {name} - own
    return set(filter(is_private, found)) - PUBLISHED


def test_the_list_of_layers_is_the_packages_folders():
    folders = {path.split("/")[1] for path in SOURCES if path.count("/") > 1}
    assert sorted(LAYERS) == sorted(folders)


def test_imports_point_up_except_in_a_few_functions():
    found = {(path, *each) for path, tree in SOURCES.items() for each in downward(path, tree)}
    assert found == {(path, layer, True) for path, layer in REACH_DOWN}


def test_no_private_name_of_another_library_is_used():
    own = own_names(SOURCES.values())
    found = {path: foreign_secrets(tree, own) for path, tree in SOURCES.items()}
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("from logkg_jax.space.grid import Grid", set()),
        ("from logkg_jax.files.api import save", {("files", False)}),
        ("if TYPE_CHECKING:\n from logkg_jax import exact", {("exact", False)}),
        ("import logkg_jax as lk", {("*", False)}),
        ("class A:\n def f(self):\n  import logkg_jax.cli.main", {("cli", True)}),
    ],
)
def test_a_downward_import_is_found(code, expected):
    assert downward("logkg_jax/model/new.py", ast.parse(code)) == expected


@pytest.mark.parametrize(
    "code",
    [
        "import jax._src.core",
        "from scipy.optimize import _lsq",
        "from equinox import internal",
        "eqx.internal.while_loop",
        "jax._src.config",
        "figure._layout = None",
        "getattr(array, '_value', None)",
    ],
)
def test_a_private_name_is_found(code):
    tree = ast.parse(code)
    assert foreign_secrets(tree, own_names([tree]))
