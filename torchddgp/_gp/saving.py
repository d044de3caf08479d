"""The saved file: tensors and plain data only. `docs/saving.md` describes the format."""

import dataclasses
import os
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .._selection.selectors import NAMED, SelectorLike
from .arguments import Options
from .core import Core
from .descriptions import describe, rebuild
from .hyperparameters import known_noise
from .objective import Sums

MAGIC = "torchddgp.SparseGP"
FORMAT = 1
MODULES = ("kernel", "mean", "likelihood", "feature_extractor")
_SELECTORS = {type(selector).__name__: type(selector) for selector in NAMED.values()}

Model = TypeVar("Model", bound=Core)


def save(model: Core, options: Options, sums: Sums, path: str | os.PathLike) -> None:
    def stored(tensor: Tensor) -> Tensor:
        return tensor.detach().to("cpu", copy=True)  # A view would bring its whole storage.

    modules = {name: module for name in MODULES if (module := getattr(model, name)) is not None}
    content = {
        "magic": MAGIC,
        "format": FORMAT,
        "rows": [stored(column) for column in model._data.columns],
        "modules": {name: describe(module) or type(module).__name__ for name, module in modules.items()},
        "state": {name: stored(value) for name, value in model.state_dict().items()},
        "trainable": {name: value.requires_grad for name, value in model.named_parameters()},
        "options": dataclasses.asdict(options),
        "selector": _describe_selector(model._selector),
        "seed": model._seed,
        "sums": [stored(sums.gram), stored(sums.scalars)],
    }
    target = Path(path).resolve()
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        with scratch.open("xb") as file:
            torch.save(content, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def load(
    construct: Callable[..., Model], path: str | os.PathLike, given: dict[str, Any], device: torch.device
) -> tuple[Model, Options, Sums]:
    content = _read(path)
    modules = {name: _module(name, content["modules"].get(name), given[name]) for name in MODULES}
    x, y, *noise = (column.to(device) for column in content["rows"])
    if bool(noise) != (known_noise(modules["likelihood"]) is not None):
        raise ValueError("the likelihood passed to load is not of the saved kind")
    if noise:
        modules["likelihood"].noise_covar.noise = noise[0]
    state, trainable = content["state"], content["trainable"]
    form = "interpolative" if "_skeleton" in state else "nystrom"
    model = construct(
        x, y, rank=1, form=form, learn_landmarks="landmarks" in trainable, seed=content["seed"], **modules
    )
    if "_log_scales" in trainable:
        model._log_scales = nn.Parameter(model._log_scales)
    try:
        model.load_state_dict({name: value.to(device) for name, value in state.items()}, assign=True)
    except RuntimeError as error:
        raise ValueError(f"the modules passed to load do not match the saved ones: {error}") from error
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(trainable.get(name, False))
    selector = content["selector"]
    model._selector = _SELECTORS[selector["class"]](**selector["arguments"]) if isinstance(selector, dict) else selector
    return model.eval(), Options(**content["options"]), Sums(*(part.to(device) for part in content["sums"]))


def _read(path: str | os.PathLike) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                damaged = archive.testzip()
            file.seek(0)
            content = None if damaged else torch.load(file, map_location="cpu", weights_only=True)
        except MemoryError:
            raise
        except Exception as error:  # The readers raise many kinds.
            raise ValueError(f"{path} is truncated, or is not a file written by SparseGP.save") from error
    if not isinstance(content, dict) or content.get("magic") != MAGIC:
        raise ValueError(f"{path} is damaged, or is not a file written by SparseGP.save")
    if content.get("format") != FORMAT:
        raise ValueError(
            f"{path} has format {content.get('format')}, and this release reads {FORMAT}; upgrade torchddgp"
        )
    return content


def _module(name: str, saved: dict | str | None, given: nn.Module | None) -> Any:
    if given is not None:
        expected = saved["class"] if isinstance(saved, dict) else saved
        if type(given).__name__ != expected:
            raise ValueError(f"the saved {name} is {expected}, but load was passed {type(given).__name__}")
        return given
    if isinstance(saved, str):
        raise ValueError(f"the saved {name}, a {saved}, holds code of your own; pass a new one: load(path, {name}=...)")
    return saved and rebuild(saved)


def _describe_selector(selector: SelectorLike) -> object:
    if type(selector) in _SELECTORS.values():
        return {"class": type(selector).__name__, "arguments": dict(vars(selector))}
    if isinstance(selector, Tensor):
        return selector.cpu()
    return selector if isinstance(selector, str) else "auto"
