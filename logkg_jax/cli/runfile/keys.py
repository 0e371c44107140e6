"""The sections and keys that a run file may have."""

from logkg_jax.cli.runfile.initial import INITIAL_KEYS
from logkg_jax.cli.runfile.observed import DATA_KEYS
from logkg_jax.cli.runfile.quantities import QUANTITY_KEYS
from logkg_jax.cli.runfile.records import RECORD_KEYS, STOP_KEYS
from logkg_jax.cli.runfile.section import Section, suggestion

MAX_COUNTS = {"parameters": 100, "record": 100, "initial": 1000}

KEYS: dict[str, tuple[str, ...]] = {
    "parameters": (),
    "equation": ("lam", "eps", "m2", "damping", "source"),
    "absorbing_layer": ("width", "strength"),
    "grid": ("bounds", "cells", "boundary", "laplacian"),
    "initial": INITIAL_KEYS,
    "scheme": (
        *("name", "order", "start", "precision", "strict"),
        *("iterations", "linear_iterations", "preconditioner"),
    ),
    "time": ("t_final", "dt", "steps"),
    "output": ("file", "every", "ts", "checkpoint_every"),
    "record": (*QUANTITY_KEYS, *RECORD_KEYS),
    "stop": (*QUANTITY_KEYS, *STOP_KEYS),
    "sweep": ("over", "output", "strategy", "batch_size"),
    "fit": (
        *DATA_KEYS,
        *("guess", "bounds", "output", "method", "smoothness", "windows", "max_iterations"),
    ),
}


def check_keys(file: Section) -> None:
    """Refuse a misspelt or misplaced key, also in a section that this command does not use."""
    for name, entries in file.entries.items():
        if name not in KEYS:
            advice = "" if isinstance(entries, dict) else _home_of(name)
            raise ValueError(f"{name[:40]!r} is not a section. {advice or suggestion(name, KEYS)}")
        if isinstance(entries, dict | list) and len(entries) > MAX_COUNTS.get(name, len(entries)):
            raise ValueError(f"[{name}] may have at most {MAX_COUNTS[name]} entries.")
        for table in _tables(file, name):
            for key in table.entries:
                if key not in KEYS[name]:
                    advice = f"{suggestion(key, KEYS[name])} {_home_of(key)}"
                    raise ValueError(f"{table.name_of(key)} is unknown. {advice}".rstrip())


def _tables(file: Section, name: str) -> list[Section]:
    """The tables of a section whose keys are fixed."""
    if name == "initial":
        return file.children(name)
    section = file.child(name)
    if name == "record":
        return [section.child(key) for key in section.entries]
    return [] if name == "parameters" else [section]


def _home_of(key: str) -> str:
    homes = [f"[{name}]" for name, keys in KEYS.items() if key in keys]
    return f"{key} is a key of {' and '.join(homes)}." if homes else ""
