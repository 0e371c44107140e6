"""Symbols and numbers as a paper prints them."""

import re
from typing import Any

import matplotlib as mpl
import numpy as np

_SYMBOLS = {
    "lam": r"\lambda",
    "eps": r"\varepsilon",
    "dt": r"\tau",
    "m2": "m^2",
    "t_final": "T",
    "u0": "u_0",
    "v0": "v_0",
}

_TEX_ESCAPES = {
    **{char: f"\\{char}" for char in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def verbatim(text: Any) -> str:
    """A user's text, escaped so that it is drawn as typed, even beside mathematics."""
    if mpl.rcParams["text.usetex"]:
        return "".join(_TEX_ESCAPES.get(char, char) for char in str(text))
    return str(text).replace("$", r"\$")


def symbol(name: Any) -> str:
    """The symbol for one of our parameters or for a single letter, and any other name as typed."""
    name = str(name)
    if name in _SYMBOLS or re.fullmatch("[A-Za-z]", name):
        return f"${_SYMBOLS.get(name, name)}$"
    return verbatim(name)


def number(value: Any, digits: int = 4) -> str:
    """A number with its power of ten raised, and anything else as text."""
    if np.asarray(value).dtype.kind not in "iuf":
        return verbatim(value)
    if np.asarray(value).dtype.kind != "f" or not np.isfinite(value):
        return f"${value}$"
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        return f"${np.format_float_positional(value + 0.0, digits, fractional=False, trim='-')}$"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    short = mantissa.rstrip("0").rstrip(".")
    factor = short.removesuffix("1") if short in ("1", "-1") else rf"{short}\times"
    return f"${factor}10^{{{int(exponent)}}}$"


def equals(name: Any, value: Any, digits: int = 4) -> str:
    """Such as λ = −0.5."""
    return f"{symbol(name)} = {number(value, digits)}"


def time_labels(times: np.ndarray) -> list[str]:
    """t = … for each time, with enough digits to tell them apart."""
    for digits in range(4, 16):
        texts = [equals("t", t, digits) for t in times]
        if len(set(texts)) == len(texts):
            break
    return texts


def joined(*texts: str) -> str:
    """Those texts that are not empty, with commas between."""
    return ",  ".join(filter(None, texts))


def listed(statuses: np.ndarray) -> str:
    """The distinct ones of some statuses, as words."""
    return ", ".join(map(in_words, np.unique(statuses)))


def in_words(status: Any) -> str:
    """A status, such as "not_unique", with spaces."""
    return verbatim(str(status).replace("_", " "))
