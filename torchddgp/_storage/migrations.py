"""Bringing what earlier releases saved up to today's format."""

from typing import Any

from torch import nn

from .._model.cache import Cache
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
    counts = state["_buffers"]["_counts"]
    state["_buffers"].update(
        _outputs=None, _screens=counts.new_zeros(()).bool(), _compiled_search=counts.new_zeros(()).bool()
    )
    state["_modules"].update(local_variance=None, _others=nn.ModuleList())
    absent = dict.fromkeys(["_weights", "_offset", "centre", "kept", "table"])
    return {**state, **absent, "wild": counts[:0], "_sites": Cache()}


def upgraded_file(content: dict[str, Any]) -> dict[str, Any]:
    """The content of a file. State dicts upgrade themselves as they load."""
    if content["format"] == 1:
        rows = dict(zip(("x", "y", "known_noise"), content["rows"], strict=False))
        content = {**content, "rows": rows, "sums": [content["sums"]], "table": None, "sites": None}
    return content
