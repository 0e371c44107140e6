"""From a run file's bytes, or a flag's text, to plain values of bounded size."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

MAX_FILE_BYTES = 2**20
MAX_NESTING = 16

_TOO_DEEP = f"Tables and lists may be nested at most {MAX_NESTING} deep."
# tomllib needs time and memory that grow as the square of a dotted key's length.
_LONG_DOTTED_KEY = re.compile(
    r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}"""
)
_UNDECODED = "\N{REPLACEMENT CHARACTER}"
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


def read_document(path: Path) -> dict[str, Any]:
    """The tables of a run file. An error names the file, and the line if it can."""
    with path.open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    try:
        return parse_document(data)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def parse_document(data: bytes) -> dict[str, Any]:
    """The tables in the bytes of a run file."""
    text = _decoded(data)
    if "\0" in text or data.startswith((b"\x89", b"PK\x03")):
        raise ValueError("It is not a run file, which is TOML text. `logkg init` writes one.")
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"A run file may have at most {MAX_FILE_BYTES:,} bytes.")
    try:
        document = _loaded(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_explained(str(error), text)) from None
    if not document:
        raise ValueError("It has no settings. `logkg init` writes a run file to start from.")
    check_values(document)
    return document


def parse_value(text: str) -> Any:
    """A flag's value: TOML, but text needs no quotes and a list no outer brackets."""
    items = [_item(part.strip()) for part in _split_at_commas(text)]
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
    elif isinstance(value, str) and _UNDECODED in value:
        raise ValueError(f"{label} has a character that is not UTF-8. Save the file as UTF-8.")
    elif isinstance(value, int) and abs(value) >= 2**63:
        raise ValueError(f"{label} is too large for an integer.")


def _decoded(data: bytes) -> str:
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Another encoding does no harm in a comment. In a value, `check_values` finds it.
    text = data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _loaded(text: str) -> dict[str, Any]:
    if _LONG_DOTTED_KEY.search(text):
        raise ValueError(_TOO_DEEP)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None


def _explained(message: str, text: str) -> str:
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


def _item(text: str, depth: int = 0) -> Any:
    try:
        return _loaded(f"value = {text}")["value"] if "\n" not in text else text
    except tomllib.TOMLDecodeError:
        # The shell has taken the quotes from a list such as ["-pi", "pi"].
        if text.startswith("[") and text.endswith("]") and depth < MAX_NESTING:
            return [_item(part.strip(), depth + 1) for part in _split_at_commas(text[1:-1])]
        return text
