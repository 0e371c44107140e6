"""An extension for the API page, which mkdocs.yml names."""

from typing import Any

import griffe


class PlainConstructors(griffe.Extension):
    """Drops the stock docstring that a generated `__init__` inherits from `object`."""

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if func.docstring and func.docstring.value == object.__init__.__doc__:
            func.docstring = None
