"""A trial opening of a NetCDF-4 file, in a process that can be lost.

One damaged byte can send the HDF5 library into an endless loop, which not even Ctrl-C stops.
"""

import subprocess
import sys

_PATIENCE_SECONDS = 10

_TRIAL = """
import faulthandler, io, sys
import h5netcdf, h5py

contents = io.BytesIO(sys.stdin.buffer.read())
print("started", flush=True)
faulthandler.dump_traceback_later(float(sys.argv[1]), exit=True)
with h5netcdf.File(contents, "r", phony_dims="access") as file:
    dict(file.attrs)
    for variable in file.variables.values():
        variable.dimensions, variable.shape, dict(variable.attrs)
"""


def is_damaged(contents: bytes) -> bool:
    """Whether reading the file's structure fails, crashes or hangs. False if it cannot be tried."""
    command = [sys.executable or "", "-P", "-c", _TRIAL, str(_PATIENCE_SECONDS)]
    try:
        trial = subprocess.run(command, input=contents, capture_output=True, check=False)
    except OSError:
        return False
    return b"started" in trial.stdout and trial.returncode != 0
