"""Telling a user's bad input from a fault in the package. It imports no JAX."""

import traceback
from pathlib import Path


def is_bad_input(error: BaseException) -> bool:
    """A `TypeError` is only if a `raise` of this package made it. Python raises them at bugs."""
    if not isinstance(error, TypeError):
        return isinstance(error, ValueError)
    origin = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = Path(origin.filename).is_relative_to(Path(__file__).parents[1])
    return is_ours and (origin.line or "").startswith("raise ")
