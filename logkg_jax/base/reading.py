"""A trial opening of a NetCDF-4 file, in a process that can be lost.

One damaged byte can send the HDF5 library into an endless loop, which not even Ctrl-C stops.
"""

import subprocess
import sys
from pathlib import Path

_PATIENCE_SECONDS = 10

_TRIAL = """
import faulthandler, io, signal, sys
import h5netcdf, h5py

contents = open(sys.argv[2], "rb") if sys.argv[2:] else io.BytesIO(sys.stdin.buffer.read())
print("started", flush=True)
# Where it can be, only the processor's time is counted: a slow disk or a busy machine is no damage.
if hasattr(signal, "setitimer"):
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGPROF])
    signal.setitimer(signal.ITIMER_PROF, float(sys.argv[1]))
else:
    faulthandler.dump_traceback_later(float(sys.argv[1]), exit=True)
with h5netcdf.File(contents, "r", phony_dims="access") as file:
    dict(file.attrs)
    for variable in file.variables.values():
        variable.dimensions, variable.shape, dict(variable.attrs)
        # Text lies in heaps of its own, which have no checksums.
        if "logkg_format" in file.attrs and variable.dtype in (str, object):
            variable[...]
"""


def is_damaged(file: bytes | Path) -> bool:
    """Whether reading the file's structure fails, crashes or hangs. False if it cannot be tried."""
    command = [sys.executable or "", "-P", "-c", _TRIAL, str(_PATIENCE_SECONDS)]
    contents, name = (file, []) if isinstance(file, bytes) else (b"", [str(file)])
    try:
        # In the terminal's session a Ctrl-C would end it too, and look like damage.
        trial = subprocess.run(
            command + name, input=contents, capture_output=True, check=False, start_new_session=True
        )
    except OSError:
        return False
    return b"started" in trial.stdout and trial.returncode != 0
