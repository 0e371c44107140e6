"""The flags and keys that stand for the Python keywords in the library's advice."""

import re

_TERMS = {
    r"""resume\((['"])(.*?)\1\)""": r"`logkg resume \1\2\1`",
    r" logkg_jax\.last_unfinished\(\)[^.]*\.": "",
    r"strict=False": "--no-strict",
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


def for_the_shell(message: str) -> str:
    """`message`, with advice that a user of the command can follow."""
    for python, shell in _TERMS.items():
        message = re.sub(python, shell, message)
    return message
