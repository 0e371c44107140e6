"""Results on standard output, and everything else on standard error, one line at a time."""

import contextlib
import json
import math
import sys
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from logkg_jax.cli.wording import for_the_shell

# Another library's plans are nothing that a user of the command can act on.
_FOR_DEVELOPERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)


def tell(message: object, kind: str = "") -> None:
    """One line on standard error, which steps round a progress bar."""
    line = " ".join(["logkg:", *[f"{kind}:"] * bool(kind), *for_the_shell(str(message)).split()])
    if sys.stderr is None:
        return
    write = sys.modules["tqdm"].tqdm.write if "tqdm" in sys.modules else print
    with contextlib.suppress(OSError):
        write(line, file=sys.stderr)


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
