"""Progress bars and the stop button, in a real Jupyter kernel."""

import ast
import os
import re
from pathlib import Path

import pytest
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpecManager

SETUP = """
import pathlib, time
import jax, numpy as np, tqdm
import logkg_jax as lk
from logkg_jax.base import progress

jax.config.update("jax_enable_x64", True)
lump = lk.InitialData(lambda x: np.exp(-x**2 / 2))
problem = lk.Problem(lk.LogKG(-0.5, 1e-2), lk.Grid((-8, 8), 64), lump)
times = lk.SaveAt(ts=[0, 0.5, 1])
short = lk.solve(problem, lk.SIEFD(), steps=20, dt=0.05, saveat=times)
progress._QUIET_SECONDS = 0

# However fast the machine is, the second Ctrl-C comes before the work is safe.
make_interrupted = lk.Interrupted.__init__

def after_second_press(self, *arguments):
    print("gathering", flush=True)
    while not pathlib.Path("pressed").exists():
        time.sleep(0.01)
    time.sleep(0.06)
    make_interrupted(self, *arguments)

lk.Interrupted.__init__ = after_second_press

def stall_at(count):
    # Work that would end by itself waits for the first Ctrl-C.
    def update(bar, n):
        bar.n += n
        if bar.n >= count:
            print("stalled", flush=True)
            while True:
                time.sleep(0.01)

    tqdm.tqdm.update = update
"""


class Kernel:
    def __init__(self, manager, client, folder):
        self.manager, self.client, self.pressed = manager, client, folder / "pressed"

    def run(self, cell, on_text=lambda text: None):
        """The outputs that a notebook would save, as their types and contents."""
        outputs = []

        def keep(message):
            kind, content = message["msg_type"], message["content"]
            if kind not in ("status", "execute_input"):
                outputs.append((kind, content))
            if kind == "stream":
                on_text(content["text"])

        self.client.execute_interactive(cell, output_hook=keep, stop_on_error=False, timeout=600)
        return outputs

    def value(self, cell):
        kind, content = self.run(cell)[-1]
        assert kind == "execute_result", content
        return ast.literal_eval(content["data"]["text/plain"])

    def interrupt_twice(self, cell, cue):
        """Press at the text `cue` and again during the gathering, and then mistype a name."""
        self.pressed.unlink(missing_ok=True)
        cues = [cue, "gathering"]

        def press(text):
            if cues and re.search(cues[0], text):
                cues.pop(0)
                self.manager.interrupt_kernel()
                if not cues:
                    self.pressed.touch()

        (error,) = (content for kind, content in self.run(cell, press) if kind == "error")
        assert (cues, error["ename"]) == ([], "Interrupted"), error["evalue"]
        assert "last_unfinished()" in error["evalue"]
        assert error["traceback"] == [f"Interrupted: {error['evalue']}"]
        assert self.run("long")[-1][1]["ename"] == "NameError"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kernel")
    paths = filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")])
    settings = {"PYTHONPATH": os.pathsep.join(paths), "IPYTHONDIR": str(folder / "ipython")}
    # With no folder of kernels to search, the only one is this interpreter's.
    manager = KernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    manager.start_kernel(cwd=folder, env={**os.environ, **settings})
    client = manager.client()
    try:
        client.start_channels()
        client.wait_for_ready(timeout=600)
        kernel = Kernel(manager, client, folder)
        assert kernel.value(f"{SETUP}\nplain_update = tqdm.tqdm.update\nbool(short.ok)")
        yield kernel
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


@pytest.fixture
def kernel(running):
    running.run("tqdm.tqdm.update = plain_update")
    return running


@pytest.mark.slow
@pytest.mark.parametrize(("asked", "left"), [(True, r"100%\|█+\| 20/20 \[.*\]"), (None, "")])
def test_a_finished_bar_is_saved_as_text_that_needs_no_kernel(kernel, asked, left):
    cell = f"sol = lk.solve(problem, lk.SIEFD(), steps=20, dt=0.05, saveat=times, progress={asked})"
    outputs = kernel.run(cell)
    assert {(kind, content.get("name")) for kind, content in outputs} == {("stream", "stdout")}
    line = ""
    for update in "".join(content["text"] for _, content in outputs).rstrip("\n").split("\r"):
        line = update + line[len(update) :]
    assert re.fullmatch(left, line.strip())


def test_an_interrupted_run_is_at_hand_in_a_later_cell(kernel):
    cell = "long = lk.solve(problem, lk.SIEFD(), steps=1_000_000_000, dt=0.05, saveat=times)"
    kernel.interrupt_twice(cell, r"\| \d{3,}/")
    question = """
kept = lk.last_unfinished()
gap = float(abs(kept.u - short.u).max())
kept.t.tolist(), gap, kept.status.cause.name, kept.plot().figure.get_suptitle(), kept._repr_html_()
"""
    outputs = kernel.run(question)
    (answer,) = (content["data"] for kind, content in outputs if kind == "execute_result")
    t, gap, cause, title, table = ast.literal_eval(answer["text/plain"])
    assert (t, gap, cause) == ([0, 0.5, 1], 0, "UNFINISHED")
    assert title.startswith("Unfinished")
    assert "unfinished" in table


@pytest.mark.slow
def test_an_interrupted_sweep_is_at_hand_in_a_later_cell(kernel):
    cell = """
stall_at(2)
over, last = {"lam": [-0.5, -0.4, -0.3, -0.2]}, lambda sol: {"top": sol.u[-1].max()}
long = lk.sweep(problem, lk.SIEFD(), over=over, measure=last, steps=20, dt=0.05, batch_size=2)
"""
    kernel.interrupt_twice(cell, "stalled")
    question = """
kept = lk.last_unfinished()
kept["status"].values.tolist(), float(kept["top"][0] - short.u[-1].max())"""
    statuses, gap = kernel.value(question)
    assert statuses == ["ok", "ok", "pending", "pending"]
    assert abs(gap) < 1e-12


@pytest.mark.slow
def test_an_interrupted_fit_is_at_hand_in_a_later_cell(kernel):
    cell = """
stall_at(4)
data = lk.Observations(short.t, [0.0, 1.0], short.u[:, [32, 36]], sigma=0.01)
long = lk.fit(problem, lk.SIEFD(), data, guess={"lam": -0.2}, dt=0.05)
"""
    kernel.interrupt_twice(cell, "stalled")
    question = 'kept = lk.last_unfinished()\nfloat(kept.values["lam"]), bool(kept.converged)'
    lam, converged = kernel.value(question)
    assert abs(lam + 0.5) < 0.2
    assert not converged
