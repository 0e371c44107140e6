"""What the command gives back: results on standard output, lines on standard error, a code."""

import contextlib
import enum
import json
import math
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

# Another library's plans are nothing that a user of the command can act on.
_FOR_DEVELOPERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)
# The flags and keys that stand for the Python keywords in the library's advice.
_TERMS = {
    r"""resume\((['"])(.*?)\1\)""": r"`logkg resume \1\2\1`",
    r" logkg_jax\.last_unfinished\(\)[^.]*\.": "",
    r"strict=False": "--no-strict",
    r'engine="(\w+)" or "(\w+)"': r"--engine \1 or \2",
    r'engine="(\w+)"': r"--engine \1",
    r"overwrite=True": "--overwrite",
    r"(saveat=)?SaveAt\(every=\.\.\.\)": "--every N",
    r"give saveat\b": "give --every N",
    r"""record=\{"name": Record\(\.\.\.\)\}""": "--record NAME",
    r"with a Record\b": "with --record",
    r"\b(with|use|by|no) stop_when\b": r"\1 [stop]",
    r"With output=path, solve keeps": "With -o FILE, the run keeps",
    r"with name=": "with --name",
    r"""\bkind=['"](\w+)['"]""": r"--kind \1",
}


class Exit(enum.IntEnum):
    """Python itself exits with 1 on a fault in the program, and a shell adds 128 to a signal."""

    OK = 0
    BAD_INPUT = 2
    RUN_FAILED = 3
    FIT_UNCONVERGED = 4
    OUT_OF_RESOURCES = 5
    INTERRUPTED = 130
    PIPE_CLOSED = 141


def tell(message: object, kind: str = "") -> None:
    """One line on standard error, which steps round a progress bar."""
    if sys.stderr is None:
        return
    text = f"logkg: {kind}: {message}" if kind else f"logkg: {message}"
    for python, shell in _TERMS.items():
        text = re.sub(python, shell, text)
    write = sys.modules["tqdm"].tqdm.write if "tqdm" in sys.modules else print
    with contextlib.suppress(OSError):
        write(" ".join(text.split()), file=sys.stderr)


@contextlib.contextmanager
def plain_warnings(*, quiet: bool) -> Iterator[None]:
    """Show each distinct warning once, without a line of source code."""
    seen = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if not quiet and not issubclass(category, _FOR_DEVELOPERS) and str(message) not in seen:
            seen.add(str(message))
            tell(message, "warning")

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = show
        yield


def print_json(facts: Mapping[str, Any]) -> None:
    """Strict JSON: NaN and infinity are null, and a complex number has `real` and `imag`."""
    print(json.dumps(_jsonable(facts), allow_nan=False))


def _jsonable(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _jsonable(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(entry) for entry in value]
    if isinstance(value, complex):
        return _jsonable({"real": value.real, "imag": value.imag})
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)
