"""From a run file's bytes and the flags' texts to settings: plain values of bounded size."""

import os
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from logkg_jax.base.reading import decode_text
from logkg_jax.cli.options import Flag
from logkg_jax.cli.runfile.values import choices, error_context

MAX_FILE_BYTES = 2**20
MAX_NESTING = 16

_TOO_DEEP = f"Tables and lists may be nested at most {MAX_NESTING} deep."
# tomllib needs time and memory that grow as the square of a dotted key's length.
_LONG_DOTTED_KEY = re.compile(
    r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}"""
)
_ADVICE = {
    r"[“”‘’„]": "Quotes must be plain ones.",
    r"[\N{NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\N{MINUS SIGN}]": "Retype its spaces and minus signs.",
    r'"[^"]*\\': "Write a path with / in place of \\.",
    r"=\s*[+-]?\d+,\d": "Decimals take a point, and lists take [ ].",
    r"[=,\[\s][+-]?(\.\d|\d+\.(?!\d))": "A decimal point needs a digit on each side, as in 0.5.",
    r"=\s*(True|False)\b": "Write true and false in lower case.",
    r"^\s*(;|//|%)": "Comments start with #.",
    r"^\s*\w+\s*:": "Write key = value.",
    r"""=[^"'#{]*([A-DF-Za-df-z]|[*/^])""": 'Text and formulas need quotes, as in "exp(-x^2)".',
}
# Setting one key of a pair drops the other, which would contradict it.
_EXCLUDES = {"every": "ts", "ts": "every"}
_KINDS_OF_DATA = ("u0", "state", "file")


def read_document(path: Path) -> dict[str, Any]:
    """The tables of a run file. An error names the file, and the line if it can."""
    with path.open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    with error_context(str(path)):
        return parse_document(data)


def parse_document(data: bytes) -> dict[str, Any]:
    """The tables in the bytes of a run file."""
    if (text := decode_text(data, unicode_only=True)) is None:
        raise ValueError("It is not a run file, which is TOML text. `logkg init` writes one.")
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"A run file may have at most {MAX_FILE_BYTES:,} bytes.")
    try:
        document = _load_toml(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_explain(str(error), text)) from None
    if not document:
        raise ValueError("It has no settings. `logkg init` writes a run file to start from.")
    check_values(document)
    return document


def parse_value(text: str) -> Any:
    """A flag's value: TOML, but text needs no quotes and a list no outer brackets."""
    items = [_parse_item(part.strip()) for part in _split_at_commas(text)]
    value = items[0] if len(items) == 1 else items
    check_values(value)
    return value


def check_values(value: Any, label: str = "the value", depth: int = 0) -> None:
    """Refuse what no setting can be."""
    if depth > MAX_NESTING:
        raise ValueError(_TOO_DEEP)
    if isinstance(value, dict):
        for key, entry in value.items():
            check_values(key, "a key")
            check_values(entry, f"{label}.{key[:40]}" if depth else key[:40], depth + 1)
    elif isinstance(value, list):
        for entry in value:
            check_values(entry, label, depth + 1)
    elif not isinstance(value, str | int | float):
        raise ValueError(f"{label} is a date or a time of day, which no setting takes.")
    elif isinstance(value, str) and "\N{REPLACEMENT CHARACTER}" in value:
        raise ValueError(f"{label} has bytes that make no character. Save the file as UTF-8.")
    elif isinstance(value, int) and abs(value) >= 2**63:
        raise ValueError(f"{label} is too large for an integer.")


class Override(NamedTuple):
    """A new `value` for the key at `path`, such as ("grid", "cells"). `None` removes the key."""

    path: tuple[str, ...]
    value: Any

    @property
    def rank(self) -> int:
        """What clears a table goes first, so that it cannot undo another override."""
        if self.value is None and not self.path[-1].isdigit():
            return 0
        return 1 if self.path in [("initial", kind) for kind in _KINDS_OF_DATA] else 2

    def apply(self, settings: dict[str, Any]) -> None:
        """Change `settings` in place."""
        if len(self.path) > MAX_NESTING or not all(self.path):
            raise ValueError(f"{'.'.join(self.path)[:80]!r} is not of the form section.key.")
        if self.path[0] == "initial" and len(self.path) == 2 and self.value is not None:
            _make_room_in_initial(settings, self.path[1])
        table: Any = settings
        for depth in range(1, len(self.path)):
            key = _index(table, self.path[:depth])
            table = table[key] if isinstance(table, list) else table.setdefault(key, {})
        key = _index(table, self.path)
        if self.value is None:
            if isinstance(table, dict) and key not in table:
                name = ".".join(self.path)
                raise ValueError(
                    f"{name} is not set, so it cannot be removed. {choices(key, table)}"
                )
            del table[key]
        elif self.value == {} and isinstance(table, dict):
            table.setdefault(key, {})
        else:
            table[key] = self.value
            if key in _EXCLUDES:
                table.pop(_EXCLUDES[key], None)


def overrides_of(flags: Sequence[tuple[Flag, str]]) -> list[Override]:
    """The changes that flags make, given their texts."""
    overrides = []
    for flag, text in flags:
        with error_context(flag.name):
            overrides += _overrides(flag, text)
    return overrides


def _overrides(flag: Flag, text: str) -> list[Override]:
    key = flag.key
    if flag.name == "--record":
        return [Override(("record", name.strip()), {}) for name in text.split(",")]
    if "=" in flag.metavar:
        name, equals, text = text.partition("=")
        if not equals:
            raise ValueError(f"The value must have the form {flag.metavar}, but was {name[:80]!r}.")
        key += name
    elif not text.strip():
        # An unset shell variable must not quietly bring back a default.
        raise ValueError("The value is empty.")
    path = tuple(part.strip() for part in key.split("."))
    if flag.metavar == "FILE":
        return [Override(path, os.path.expanduser(text))]
    if flag.name == "--decimal":
        return [Override(path, text)]
    return [Override(path, parse_value(text) if text.strip() else None)]


def _load_toml(text: str) -> dict[str, Any]:
    if _LONG_DOTTED_KEY.search(text):
        raise ValueError(_TOO_DEEP)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None


def _explain(message: str, text: str) -> str:
    found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", message, re.DOTALL)
    if not found:
        return f"It is not valid TOML. {message[:200]}."
    cause, line = found[1][:200], text.split("\n")[int(found[2]) - 1].strip(" \t")[:100]
    advice = next((tip for sign, tip in _ADVICE.items() if re.search(sign, line)), "")
    if "twice" in cause or "overwrite" in cause:
        advice = "Each key and section may appear once. For a sum of states, repeat [[initial]]."
    return f"Line {found[2]}, {line!r}, is not valid TOML: {cause}. {advice}".rstrip()


def _split_at_commas(text: str) -> list[str]:
    """Split where no bracket or quote is open."""
    parts, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", text, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def _parse_item(text: str, depth: int = 0) -> Any:
    try:
        return _load_toml(f"value = {text}")["value"] if "\n" not in text else text
    except tomllib.TOMLDecodeError:
        # The shell has taken the quotes from a list such as ["-pi", "pi"].
        if text.startswith("[") and text.endswith("]") and depth < MAX_NESTING:
            return [_parse_item(part.strip(), depth + 1) for part in _split_at_commas(text[1:-1])]
        return text


def _index(table: Any, path: Sequence[str]) -> Any:
    """The last key of `path`, as an index into `table`. Lists count from 1."""
    parent, key = ".".join(path[:-1]), path[-1]
    if isinstance(table, dict):
        return key
    if not isinstance(table, list):
        raise ValueError(f"{parent} is a single value, so it has no key {key!r}.")
    if key in map(str, range(1, len(table) + 1)):
        return int(key) - 1
    raise ValueError(
        f"{parent} is a list of {len(table)}, so {'.'.join(path)} needs a number from 1 to "
        f"{len(table)}, as in {parent}.1.{key}."
    )


def _make_room_in_initial(settings: dict[str, Any], key: str) -> None:
    """A new kind of initial data replaces the old, where it could not join it."""
    old = settings.get("initial")
    if isinstance(old, list) and len(old) == 1 and not key.isdigit():
        old = settings["initial"] = old[0]
    kin = {"u0", "v0"} if key in ("u0", "v0") else {key}
    if key in _KINDS_OF_DATA and not (isinstance(old, dict) and kin & old.keys()):
        settings["initial"] = {}
