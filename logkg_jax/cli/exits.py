"""The exit codes of the `logkg` command."""

import enum


class Exit(enum.IntEnum):
    """Python itself exits with 1 on a fault in the program, and a shell adds 128 to a signal."""

    OK = 0
    BAD_INPUT = 2
    RUN_FAILED = 3
    FIT_UNCONVERGED = 4
    OUT_OF_RESOURCES = 5
    INTERRUPTED = 130
    PIPE_CLOSED = 141
