"""A run's records: a variable for each leaf, and the nesting as settings."""

from collections.abc import Callable
from typing import Any

import jax

from logkg_jax.files.document import Document, unused_name
from logkg_jax.space.norms import Norms
from logkg_jax.stepping.saving import Series


def put_record(document: Document, name: str, series: Series) -> dict[str, Any]:
    """Add a record, and give its settings."""
    time = unused_name(f"record_{name}_t", document.variables)
    document.add(time, series.t, (time,), is_coordinate=True)

    def add(path: tuple, leaf: Any) -> str:
        return document.add("_".join(["record", name, *map(_word, path)]), leaf, (time,))

    names = jax.tree.map_with_path(add, series.values)
    return {"name": name, "t": time, "values": _nesting(names)}


def get_record(settings: dict[str, Any], array: Callable[[str], Any]) -> Series:
    """A record, given how to get each variable."""
    return Series(array(settings["t"]), _nested(settings["values"], array))


def _word(key: Any) -> str:
    return jax.tree_util.keystr((key,), simple=True)


def _nesting(tree: Any) -> Any:
    if tree is None or isinstance(tree, str):
        return tree
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_nesting(item) for item in tree]}
    if type(tree) is Norms:
        return {"norms": [_nesting(item) for item in tree]}
    if type(tree) is dict and all(type(key) in (str, int, float, bool) for key in tree):
        return {"dict": [[key, _nesting(item)] for key, item in tree.items()]}
    # Any other class is code, so only the names of its parts are kept.
    children, _ = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    return {"dict": [[_word(key), _nesting(item)] for (key,), item in children]}


def _nested(nesting: Any, array: Callable[[str], Any]) -> Any:
    if nesting is None or isinstance(nesting, str):
        return nesting and array(nesting)
    ((container, items),) = nesting.items()
    if container == "dict":
        return {key: _nested(item, array) for key, item in items}
    builders: dict[str, Callable[..., Any]] = {"list": list, "tuple": tuple, "norms": Norms._make}
    return builders[container](_nested(item, array) for item in items)
