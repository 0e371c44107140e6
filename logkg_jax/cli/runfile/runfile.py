"""A run file with its overrides, as the arguments of `solve`, `sweep` and `fit`."""

import copy
import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from logkg_jax.base.arguments import positive_number
from logkg_jax.cli.runfile import studies
from logkg_jax.cli.runfile.keys import KEYS, check_keys
from logkg_jax.cli.runfile.model import FIELDS, Model, scheme_of
from logkg_jax.cli.runfile.overrides import Override
from logkg_jax.cli.runfile.records import Records, stop_condition
from logkg_jax.cli.runfile.scope import Scope, names_used
from logkg_jax.cli.runfile.section import Section, one_of, suggestion, text, true_or_false
from logkg_jax.cli.runfile.syntax import check_values, read_document
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.saving import SaveAt

# Where the settings name the result of each command.
OUTPUT_KEYS = {"run": ("output", "file"), "sweep": ("sweep", "output"), "fit": ("fit", "output")}
_INPUT_KEYS = [("initial", "file"), ("fit", "data")]
_NOT_IN_FORMULAS = (*FIELDS, "cells", *KEYS["time"])


class RunFile:
    """Checked `settings`, whose paths are relative to the working directory or absolute."""

    def __init__(self, settings: dict[str, Any], overrides: Sequence[Override] = ()) -> None:
        self.settings = copy.deepcopy(settings)
        self._overridden = [each.path for each in overrides if each.value is not None]
        for override in sorted(overrides, key=lambda each: each.turn):
            override.apply(self.settings)
        check_values(self.settings)
        self._file = Section("", self.settings)
        check_keys(self._file)
        self._drop_third_of_time()
        self._check_new_parameters(Section("", settings))
        self.model = Model(self._file)

    @classmethod
    def read(cls, path: Path, overrides: Sequence[Override] = ()) -> "RunFile":
        """The run file at `path`. Its paths start from its folder, and an override's from here."""
        settings = read_document(path)
        for table, key in _paths(settings, [*_INPUT_KEYS, *OUTPUT_KEYS.values()]):
            table[key] = str(path.parent / os.path.expanduser(table[key]))
        return cls(settings, overrides)

    @property
    def inputs(self) -> list[Path]:
        """The files that the settings read."""
        return [Path(table[key]) for table, key in _paths(self.settings, _INPUT_KEYS)]

    def output(self, command: str) -> Path | None:
        """Where the settings put the result of "run", "sweep" or "fit"."""
        section, key = OUTPUT_KEYS[command]
        name = self._file.child(section).get(key, text)
        return None if name is None else Path(os.path.expanduser(name))

    def portable_settings(self) -> dict[str, Any]:
        """The settings with absolute paths, to be read again from any folder."""
        settings = copy.deepcopy(self.settings)
        for table, key in _paths(settings, _INPUT_KEYS):
            table[key] = os.path.abspath(table[key])
        return settings

    def records(self) -> Records:
        """A run's records and their measures."""
        return Records.of(self._file, Scope(self._file), keeps_series=True)

    def solve_arguments(self) -> dict[str, Any]:
        """The arguments of `solve`."""
        scope, problem, table = Scope(self._file), self.model(), self._file.child("output")
        frames = table.read(every=scope.integers, ts=scope.list_of_numbers)
        timing = self._timing(scope)
        self._clock(timing)
        return {
            "problem": problem,
            **self._stepping(scope),
            **timing,
            "saveat": table.build(SaveAt, **frames),
            "record": self.records().record,
        }

    def resume_arguments(self) -> dict[str, Any]:
        """The functions of a run and its `strict`, which its file does not hold."""
        return {
            "record": self.records().record,
            "stop_when": stop_condition(self._file, Scope(self._file)),
            "source": self.model.source({}),
            **self._strictness(),
        }

    def checkpoint_arguments(self) -> dict[str, Any]:
        """How often a run that is saved writes a checkpoint, if the settings say."""
        given = self._file.child("output").read(checkpoint_every=Scope(self._file).number)
        return {k: float(positive_number(f"output.{k}", v, or_zero=True)) for k, v in given.items()}

    def sweep_arguments(self) -> dict[str, Any]:
        """The arguments of `sweep`."""
        names = studies.swept_names(self._file)
        scope = self._scope_without(names, "swept")
        records = Records.of(self._file, scope, keeps_series=False)
        return {
            "problem": self.model,
            **self._stepping(scope),
            **self._timing(scope, without=names),
            **studies.sweep_options(self._file, scope),
            "record": records.record,
            "measure": lambda solution: records.measured(solution.records),
        }

    def fit_arguments(self) -> dict[str, Any]:
        """The arguments of `fit`."""
        scope = self._scope_without(studies.fitted_names(self._file), "fitted")
        if self._precision() != "float64":
            raise ValueError('A fit works in double precision: scheme.precision must be "float64".')
        timing = self._timing(scope)
        if not {"t_final", "steps"} <= timing.keys():
            self._file.child("time").require("dt")
        return {
            "problem": self.model,
            "scheme": scheme_of(self._file, scope),
            "dt": timing["dt"] if "dt" in timing else self._clock(timing).dt,
            **self._strictness(),
            **studies.fit_options(self._file, scope, self.model),
        }

    def _stepping(self, scope: Scope) -> dict[str, Any]:
        return {
            "scheme": scheme_of(self._file, scope),
            "dtype": self._precision(),
            "stop_when": stop_condition(self._file, scope),
            **self._strictness(),
        }

    def _strictness(self) -> dict[str, bool]:
        return self._file.child("scheme").read(strict=true_or_false)

    def _precision(self) -> str:
        return self._file.child("scheme").get(
            "precision", one_of(["float64", "float32"]), "float64"
        )

    def _timing(self, scope: Scope, without: Collection[str] = ()) -> dict[str, Any]:
        readers = {"t_final": scope.number, "dt": scope.number, "steps": scope.integers}
        table = self._file.child("time")
        timing = table.read(**{k: readers[k] for k in readers if k not in without})
        if timing.keys() == readers.keys():
            raise ValueError(
                "[time] takes two of t_final, dt and steps, but has all three. Remove one, or "
                "give the two that count as flags."
            )
        return timing

    def _clock(self, timing: dict[str, Any]) -> Clock:
        return self._file.child("time").build(
            Clock.from_two, **dict.fromkeys(KEYS["time"]) | timing
        )

    def _scope_without(self, varied: list[str], verb: str) -> Scope:
        for name in varied:
            homes = ["parameters"] if name in self._file.child("parameters") else KEYS
            if any((home, name) in self._overridden for home in homes):
                raise ValueError(f"{name} is {verb}, so a single value for it has no effect.")
        return Scope(self._file, varied=[name for name in varied if name not in _NOT_IN_FORMULAS])

    def _drop_third_of_time(self) -> None:
        """Two of t_final, dt and steps settle the third, so overriding two overrides that too."""
        others = [key for key in KEYS["time"] if ("time", key) not in self._overridden]
        if len(others) == 1:
            self.settings.get("time", {}).pop(others[0], None)

    def _check_new_parameters(self, original: Section) -> None:
        """A misspelt override would define an idle parameter, and leave the meant one as it was."""
        known = original.child("parameters").entries
        used = names_used(self._file, *(name for name in KEYS if name != "parameters"))
        for name in self._file.child("parameters").entries.keys() - known.keys() - used:
            advice = suggestion(name, known) if known else ""
            raise ValueError(f"No formula uses the new parameter {name[:40]!r}. {advice}".rstrip())


def _paths(
    settings: dict[str, Any], keys: Sequence[tuple[str, str]]
) -> Iterator[tuple[dict[str, Any], str]]:
    """Each table that has a path under one of these (section, key) pairs, with that key."""
    for section, key in keys:
        tables = settings.get(section)
        for table in tables if isinstance(tables, list) else [tables]:
            if isinstance(table, dict) and isinstance(table.get(key), str) and table[key]:
                yield table, key
