"""Changes to a run file's settings, as flags make them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from logkg_jax.cli.runfile.section import suggestion
from logkg_jax.cli.runfile.syntax import MAX_NESTING

# Setting one key of a pair drops the other, which would contradict it.
_RIVALS = {"every": "ts", "ts": "every"}
_KINDS_OF_DATA = ("u0", "state", "file")


class Override(NamedTuple):
    """A new `value` for the key at `path`, such as ("grid", "cells"). `None` removes the key."""

    path: tuple[str, ...]
    value: Any

    @property
    def turn(self) -> int:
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
                    f"{name} is not set, so it cannot be removed. {suggestion(key, table)}"
                )
            del table[key]
        elif self.value == {} and isinstance(table, dict):
            table.setdefault(key, {})
        else:
            table[key] = self.value
            if key in _RIVALS:
                table.pop(_RIVALS[key], None)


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
