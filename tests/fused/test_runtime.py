"""Kernels among processes and threads: their cache, their thread count, and XLA's interface."""

import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import logkg_jax as lk
from cases import lump, run_python
from logkg_jax.base import cache
from logkg_jax.fused import runtime, threads

pytestmark = pytest.mark.usefixtures("default_threads")
POOL = """
import concurrent.futures, multiprocessing, sys
import jax, numpy as np
import logkg_jax as lk
from logkg_jax.fused import loading

def run(_):
    compiled, compile = [], loading._compiled
    loading._compiled = lambda text: compiled.append(1) or compile(text)
    problem = lk.Problem(lk.LogKG(-0.5, 0.1), lk.Grid((0, 1e3), 9000), lk.InitialData(0.5))
    sol = lk.solve(problem, lk.Leapfrog(), dt=0.05, steps=20, dtype=np.float32)
    return float(sol.u[-1, 0]), len(compiled)

if __name__ == "__main__":
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(2, context, max_tasks_per_child=1) as pool:
        print(list(pool.map(run, range(int(sys.argv[1])))))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "logkg-jax"


@pytest.mark.slow
def test_processes_share_the_cache_and_mend_an_entry_that_is_cut_short(folder):
    def pool(count):
        command = [sys.executable, script, str(count)]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        return re.findall(r"\((.*?), (\d+)\)", printed)

    (script := folder.with_name("pool.py")).write_text(POOL)
    first, second = pool(2)
    assert first[0] == second[0]
    assert int(first[1]) + int(second[1]) >= 2
    damaged, sound = sorted(folder.iterdir())
    whole = damaged.read_bytes()
    damaged.write_bytes(whole[:-100])
    assert pool(1) == [(first[0], "1")]
    assert damaged.read_bytes() == whole
    assert sound.exists()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_no_code_is_read_from_a_folder_that_others_can_write(folder):
    cache.write("entry", b"code")
    assert cache.read("entry") == b"code"
    folder.chmod(0o777)
    assert cache.read("entry") is None


@pytest.mark.slow
def test_python_threads_can_run_at_once():
    def end(lam):
        return lk.solve(lump(lam=lam, cells=9000), lk.CNFD(), dt=1e-3, steps=50).u[-1]

    lams = -np.linspace(0.1, 0.8, 8)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal([*pool.map(end, lams)], [*map(end, lams)])


def test_the_thread_count_can_be_set_and_a_bad_one_is_refused(monkeypatch):
    monkeypatch.setenv("LOGKG_NUM_THREADS", "6")
    for given, expected in [(3, 3), (None, 6)]:
        lk.set_num_threads(given)
        assert threads.thread_count().value == expected
    with pytest.raises(ValueError, match="count must be"):
        lk.set_num_threads(0)
    monkeypatch.setenv("LOGKG_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="LOGKG_NUM_THREADS must be"):
        lk.set_num_threads(None)
    monkeypatch.undo()


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_the_thread_count_follows_the_affinity(monkeypatch):
    monkeypatch.delenv("LOGKG_NUM_THREADS", raising=False)
    code = """
    import os
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    from logkg_jax.fused.threads import thread_count
    print(thread_count().value)
    """
    assert run_python(code) == "1\n"


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_offsets_are_those_of_the_header_that_jax_ships(tmp_path):
    tables = {"CallFrame": runtime.FRAME, "Buffer": runtime.BUFFER, "Api": runtime.API}
    tables |= {"Metadata_Extension": runtime.EXTENSION, "Metadata": runtime.METADATA}
    lines = ['#include "xla/ffi/api/c_api.h"']
    lines += [
        f'_Static_assert(offsetof(XLA_FFI_{name}, {field}) == {8 * words}, "{field}");'
        for name, table in tables.items()
        for field, words in table.items()
    ]
    (source := tmp_path / "offsets.cc").write_text("\n".join(lines).replace("_Static", "static"))
    command = ["cc", "-fsyntax-only", "-fpermissive", "-I", jax.ffi.include_dir(), source]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
