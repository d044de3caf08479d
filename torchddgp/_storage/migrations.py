"""Bringing what earlier releases saved up to today's format."""

from typing import Any

from .._model.sizes import Setup

_RENAMED = {
    "_team": "processes",
    "_size": "row_count",
    "_inputs": "input_moments",
    "_targets": "target_moments",
    "_reference": "reference",
    "_layout": "_sets",
}


def upgraded_attributes(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled `SparseGP`."""
    if "_team" not in state:
        return state
    state = {_RENAMED.get(name, name): value for name, value in state.items()}
    state["setup"] = Setup(state.pop("_options"), state.pop("_selector"), state.pop("_seed"))
    return state
