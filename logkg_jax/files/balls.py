"""A Q-ball, a family of them, and a ball's state as a document's settings and variables."""

from typing import Any

import jax
import numpy as np

from logkg_jax.files.document import Document
from logkg_jax.files.equations import equation_labels, get_equation, put_equation
from logkg_jax.solitons import elements
from logkg_jax.solitons.ball import COLUMNS, Ball, BallFamily
from logkg_jax.solitons.profile import Profile
from logkg_jax.solitons.states import BallState, placement
from logkg_jax.space.radial import RadialGrid

_KIND = ("dim", "nodes", "winding")


def ball_document(result: Ball | BallFamily) -> Document:
    """With the radii of its values, for other programs to look at."""
    is_family = isinstance(result, BallFamily)
    if np.ndim(result.energy) > is_family:
        raise ValueError(
            f"A file holds one {type(result).__name__}, but this is a batch. Pick a member, as in "
            "jax.tree.map(lambda x: x[0], batch)."
        )
    document, dims = Document("family" if is_family else "ball"), ("ball",) if is_family else ()
    document.labels |= equation_labels(result.equation)
    document.labels |= {name: getattr(result, name) for name in _KIND}
    # The equation has no medium, so any grid will do.
    document.settings["equation"] = put_equation(document, result.equation, RadialGrid(1.0, 8))
    document.settings["profile"] = _put_profile(document, result.radial, "", dims)
    for name in COLUMNS[1:]:
        document.add(name, getattr(result, name), dims)
    radii = jax.vmap(elements.radii) if is_family else elements.radii
    document.add("r", radii(result.radial.edges), (*dims, "point"))
    return document


def get_ball(document: Document) -> Ball | BallFamily:
    """The ball or the family."""
    return (BallFamily if document.kind == "family" else Ball)(
        get_equation(document, document.settings["equation"]),
        _get_profile(document, document.settings["profile"]),
        *(document[name][()] for name in COLUMNS[1:]),
    )


def put_ball_state(document: Document, state: BallState) -> dict[str, Any]:
    """Add its profile, and give its settings."""
    velocity = 0.0 if state.velocity is None else state.velocity
    place = {"center": state.center, "velocity": velocity, "phase": state.phase}
    return {
        "type": "BallState",
        "profile": _put_profile(document, state.radial, "ball_", ()),
        **{name: np.asarray(value).tolist() for name, value in place.items()},
    }


def get_ball_state(document: Document, profile: dict[str, Any], **place: Any) -> BallState:
    """The inverse of `put_ball_state`."""
    return BallState(radial=_get_profile(document, profile), **placement(**place))


def _put_profile(
    document: Document, profile: Profile, prefix: str, dims: tuple[str, ...]
) -> dict[str, Any]:
    document.format = 2
    # The states of a sum may have meshes of several sizes, and so each needs its own axes.
    edges, points = (() if prefix else (*dims, axis) for axis in ("edge", "point"))
    return {
        "omega": document.add(f"{prefix}omega", profile.omega, dims),
        "edges": document.add(f"{prefix}edges", profile.edges, edges),
        "values": document.add(f"{prefix}profile", profile.values, points),
        **{name: getattr(profile, name) for name in _KIND},
    }


def _get_profile(document: Document, settings: dict[str, Any]) -> Profile:
    omega, edges, values = (document[settings[name]][()] for name in ("omega", "edges", "values"))
    return Profile(omega, edges, values, *(settings[name] for name in _KIND))
