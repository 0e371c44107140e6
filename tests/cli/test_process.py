"""The command as a process: its imports, its pipes, and its cache of compilations."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from jax.experimental.compilation_cache import compilation_cache

from cases import run_python
from logkg_jax.cli.main import main, use_cache

SAVED_RUN = Path(__file__).parents[1] / "format_1" / "run.nc"


def test_help_and_init_import_no_jax():
    printed = run_python("""
        import sys
        from logkg_jax.cli.main import main

        for command in ["", *"init run sweep fit resume plot info paper check".split()]:
            assert main([*command.split(), "--help"]) == 0
        assert main(["help", "run"]) == main(["-h"]) == 0
        assert main(["--version"]) == main(["init", "-"]) == 0
        assert not {"jax", "numpy"} & set(sys.modules)
    """)
    assert printed.count("Usage: logkg") == 12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "starts_devices"),
    [
        (["info", SAVED_RUN], False),
        (["plot", SAVED_RUN, "-o", "run.png", "--dpi", "20"], False),
        (["check", "--no-cache"], True),
    ],
    ids=["info", "plot", "check"],
)
def test_info_and_plot_start_no_device_but_the_cpu(words, starts_devices, tmp_path, monkeypatch):
    # JAX would start this platform as it does a GPU, and fail.
    monkeypatch.setenv("JAX_PLATFORMS", "absent,cpu")
    command = [sys.executable, "-m", "logkg_jax", *words]
    done = subprocess.run(command, capture_output=True, text=True, check=False, cwd=tmp_path)
    assert ("absent" in done.stderr, done.returncode != 0) == (starts_devices, starts_devices)


@pytest.mark.slow
def test_info_and_plot_of_a_run_need_no_back_end(tmp_path, monkeypatch):
    # Given its words, the command does not fall back on the CPU.
    monkeypatch.setenv("JAX_PLATFORMS", "absent")
    cut_off = str(SAVED_RUN.with_name("command.nc"))
    calls = [["info", cut_off], ["info", cut_off, "--json"], ["plot", str(SAVED_RUN), "-o=a.png"]]
    program = f"from logkg_jax.cli.main import main; assert not any(map(main, {calls!r}))"
    subprocess.run([sys.executable, "-c", program], check=True, cwd=tmp_path)


def test_a_closed_pipe_is_silent():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "logkg_jax", "init", "-"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.slow
def test_the_file_from_init_runs_as_it_is_and_fills_the_cache(tmp_path, folder):
    path = str(tmp_path / "run.toml")
    assert main(["init", path]) == 0
    done = subprocess.run(
        [sys.executable, "-m", "logkg_jax", "run", path, "--no-output"],
        capture_output=True,
        check=False,
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"ok: t = 10 after 1000 steps" in done.stdout
    assert any(folder.iterdir())


def test_a_command_inside_a_program_leaves_its_cache_alone(logkg):
    before = dict(jax.config.values)
    for flag in ("", "--no-cache"):
        logkg(f"run a.toml --no-output {flag}")
        assert {name: jax.config.values[name] for name in before} == before


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The cache's folder, for a user who has none of the variables that this suite may have."""
    for name in [name for name in os.environ if name.startswith("JAX_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "logkg-jax"


def configure(settings):
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def cache_hits(*, enabled=True, jax_folder=None):
    """Compile one program as a new command would, and leave JAX's settings as they were."""
    events = []

    def listen(event, **_):
        events.append(event)

    fresh = {
        "jax_enable_compilation_cache": True,
        "jax_compilation_cache_dir": jax_folder,
        "jax_persistent_cache_min_compile_time_secs": 1.0,
    }
    before = {name: jax.config.values[name] for name in fresh}
    configure(fresh)
    jax.monitoring.register_event_listener(listen)
    try:
        with warnings.catch_warnings():
            use_cache(enabled=enabled)
            assert jax.jit(lambda x: jnp.cos(x) + 2)(0.0) == 3
    finally:
        jax.monitoring.unregister_event_listener(listen)
        configure(before)
    return sum(event.endswith("cache_hits") for event in events)


def test_a_second_command_finds_the_first_ones_programs(folder):
    assert cache_hits(enabled=False) == 0
    assert not folder.exists()
    assert (cache_hits(), cache_hits(), cache_hits(enabled=False)) == (0, 1, 0)


def test_a_folder_that_jax_is_set_to_comes_first(folder):
    other = str(folder.with_name("other"))
    assert (cache_hits(jax_folder=other), cache_hits(jax_folder=other)) == (0, 1)
    assert not folder.exists()


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems have other folders.")
def test_the_cache_is_in_the_home_folder_by_default(folder, monkeypatch):
    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setenv("HOME", str(folder.parent))
    cache_hits()
    assert any((folder.parent / ".cache" / "logkg-jax").iterdir())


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
    monkeypatch.setattr(
        "logkg_jax.base.cache.MAX_CACHE_BYTES", sum(e.stat().st_size for e in newest)
    )
    (old := folder / "old-cache").write_text("program")
    os.utime(old, (0, 0))
    assert cache_hits() == 1
    assert set(folder.iterdir()) == newest
