"""The command as a process: its imports, its pipes, and its cache of compilations."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

from cases import run_python
from logkg_jax.cli import cache
from logkg_jax.cli.cache import cached_compilations
from logkg_jax.cli.main import main


def test_help_and_init_import_no_jax():
    printed = run_python("""
        import sys
        from logkg_jax.cli.main import main

        for command in ["", "init", "run", "sweep", "fit", "resume", "plot", "info", "paper"]:
            assert main([*command.split(), "--help"]) == 0
        assert main(["--version"]) == main(["init", "-"]) == 0
        assert not {"jax", "numpy"} & set(sys.modules)
    """)
    assert printed.count("usage: logkg") == 9


def test_a_closed_pipe_is_silent():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "logkg_jax", "init", "-"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_the_file_from_init_runs_as_it_is_and_fills_the_cache(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    path = str(tmp_path / "run.toml")
    assert main(["init", path]) == 0
    done = subprocess.run(
        [sys.executable, "-m", "logkg_jax", "run", path, "--no-output"],
        env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        check=False,
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"ok: t = 10 after 1000 steps" in done.stdout
    assert any((tmp_path / "logkg-jax").iterdir())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The cache's folder. The test must leave JAX's settings as it found them."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    own = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    before = dict(jax.config.values)
    yield tmp_path / "logkg-jax"
    after = {name: jax.config.values[name] for name in before}
    jax.config.update("jax_compilation_cache_dir", own)
    assert after == before


def cache_hits(*, enabled=True):
    """Compile one program afresh, as a new command would."""
    events = []

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        with cached_compilations(enabled=enabled):
            assert jax.jit(lambda x: jnp.cos(x) + 2)(0.0) == 3
    finally:
        jax.monitoring.unregister_event_listener(listen)
    return sum(event.endswith("cache_hits") for event in events)


def test_a_second_command_finds_the_first_ones_programs(folder):
    assert cache_hits(enabled=False) == 0
    assert not folder.exists()
    assert (cache_hits(), cache_hits(), cache_hits(enabled=False)) == (0, 1, 0)


def test_a_folder_that_jax_is_set_to_comes_first(folder):
    jax.config.update("jax_compilation_cache_dir", str(folder.with_name("other")))
    hits = cache_hits(), cache_hits()
    jax.config.update("jax_compilation_cache_dir", None)
    assert hits == (0, 1)
    assert not folder.exists()


def test_a_damaged_shared_or_impossible_cache_is_passed_over(folder):
    cache_hits()
    folder.chmod(0o777)
    assert cache_hits() == 0
    folder.chmod(0o700)
    for entry in folder.iterdir():
        entry.write_bytes(entry.read_bytes()[:100])
    assert cache_hits() == 0
    folder.rename(folder.with_name("gone"))
    folder.write_text("a file in the way")
    assert cache_hits() == 0


def test_the_oldest_entries_make_room(folder, monkeypatch):
    cache_hits()
    newest = set(folder.iterdir())
    monkeypatch.setattr(cache, "MAX_BYTES", sum(entry.stat().st_size for entry in newest))
    (old := folder / "old-cache").write_text("program")
    os.utime(old, (0, 0))
    assert cache_hits() == 1
    assert set(folder.iterdir()) == newest
