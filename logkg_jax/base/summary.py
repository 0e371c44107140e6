"""How objects show themselves, as text and in a notebook."""

import dataclasses
import html
import inspect
from collections.abc import Iterable
from typing import Any

import numpy as np

from logkg_jax.base.arrays import is_traced

# On an HTML element, these keep MathJax 2 and 3 from reading its dollar signs as mathematics.
NO_MATH_CLASSES = "tex2jax_ignore mathjax_ignore"


def call_of(value: Any) -> str:
    """A dataclass as the call that makes it, without the arguments that have their defaults."""
    parameters, shown = inspect.signature(type(value).__init__).parameters, []
    for field in dataclasses.fields(value):
        given = getattr(value, field.name)
        default = getattr(parameters.get(field.name), "default", None)
        text = brief(given)
        if given is not None and text != brief(default):
            shown.append(f"{field.name}={text}")
    return f"{type(value).__name__}({', '.join(shown)})"


def brief(value: Any) -> str:
    """A number or a short vector in full, and a larger array by its type and shape."""
    if not hasattr(value, "dtype"):
        return repr(value)
    if is_traced(value) or value.size > 3:
        return f"{value.dtype}{list(value.shape)}"
    return repr(np.asarray(value).tolist())


def as_text(title: str, rows: Iterable[tuple[str, str]]) -> str:
    """A title over aligned, labelled rows."""
    rows = list(rows)
    width = max(len(label) for label, _ in rows)
    return "\n  ".join([title, *(f"{label:{width}}  {text}" for label, text in rows)])


def as_html(title: str, rows: Iterable[tuple[str, str]]) -> str:
    """The same as a table, in the notebook's own colours."""
    left = 'style="text-align: left; white-space: pre-wrap"'
    cells = "".join(
        f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
        for label, text in rows
    )
    head = f'<tr><th colspan="2" {left}>{html.escape(title)}</th></tr>'
    return f'<table class="{NO_MATH_CLASSES}">{head}{cells}</table>'
