"""The nearest match to a misspelt word. It imports no JAX, since `logkg --help` must not."""

import difflib
from collections.abc import Collection


def nearest(word: str, known: Collection[str]) -> str | None:
    """The one of `known` that is most like `word`, in any case and with or without dashes."""

    def bare(name: str) -> str:
        return name[:40].lstrip("-").lower()

    # Of two that differ only in case, the first is meant.
    options = {bare(option): option for option in reversed(list(known))}
    return next((options[match] for match in difflib.get_close_matches(bare(word), options)), None)


def suggestion(word: str, known: Collection[str]) -> str:
    """A sentence to add to a refusal, or nothing if no match is near."""
    match = nearest(word, known)
    return "" if match is None else f" Did you mean {match!r}?"
