"""The checksums of format 1.

HDF5's own cover neither text nor single numbers, and pass a chunk that is all zeros.
"""

import json
import zlib
from collections.abc import Mapping

import numpy as np

NOTE_PREFIX = "note_"
_COVERED = ("kind", "logkg_version", "settings")


def of_values(values: np.ndarray, start: int = 0) -> int:
    """CRC-32 of numbers as little-endian bytes, or of texts in UTF-8 that each end in NUL."""
    if values.dtype.kind == "U":
        return zlib.crc32("".join(f"{text}\0" for text in values.flat).encode(), start)
    ordered = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return zlib.crc32(ordered.reshape(-1).view(np.uint8).data, start)


def of_attributes(attributes: Mapping[str, object]) -> int:
    """CRC-32 of the attributes that `load` and `read_notes` use."""
    names = sorted(name for name in attributes if name in _COVERED or name.startswith(NOTE_PREFIX))
    return zlib.crc32(json.dumps([[name, str(attributes[name])] for name in names]).encode())
