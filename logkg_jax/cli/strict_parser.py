"""An argument parser that suggests the nearest match, and takes values with a minus sign."""

import argparse
from collections.abc import Collection, Sequence
from typing import Any, NoReturn

from logkg_jax.base.errors import nearest


class StrictParser(argparse.ArgumentParser):
    """It raises `ValueError` for a mistake. Add every flag with `flag`."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation in a script would break when a new flag begins in the same way.
        super().__init__(allow_abbrev=False, **options)
        self._takes_value = {"-h": False, "--help": False}

    def flag(self, *names: str, group: Any = None, **options: Any) -> None:
        """`add_argument`, here or in `group`."""
        action = (group or self).add_argument(*names, **options)
        self._takes_value |= dict.fromkeys(names, action.nargs != 0)

    def parse(self, words: Sequence[str]) -> argparse.Namespace:
        """The arguments in `words`."""
        pending, joined = list(words), []
        while pending and pending[0] != "--":
            word = pending.pop(0)
            name = word.partition("=")[0]
            if name.startswith("--") and name not in self._takes_value:
                self.error(f"{name} is not a flag.{hint(name, self._takes_value)}")
            # argparse would take the values -16,16 and -1e-3 for flags.
            if self._takes_value.get(word) and pending and not self._is_flag(pending[0]):
                word += f"={pending.pop(0)}"
            joined.append(word)
        return self.parse_args(joined + pending)

    def error(self, message: str) -> NoReturn:
        raise ValueError(
            f"{message.rstrip('.')}{'.' * (message[-1] != '?')} See `{self.prog} --help`."
        )

    def _is_flag(self, word: str) -> bool:
        return word.startswith("--") or word in self._takes_value


def hint(word: str, known: Collection[str]) -> str:
    """A sentence that suggests one of `known`, if any is near."""
    return f" Did you mean {match}?" if (match := nearest(word, known)) else ""
