"""Store a state or a trained network. docs/streaming.md describes the format."""

import json
import os
import uuid
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from gbfilter.data.history import History
from gbfilter.engine.state import Description, State
from gbfilter.errors import DataError
from gbfilter.noise.rkfnet import RKFNet, Weights
from gbfilter.runtime.random_keys import is_key

VERSION = 2

_SETTINGS = ("hidden", "num_steps", "batch_size", "learning_rate")
_UNREADABLE = (zipfile.BadZipFile, OSError, EOFError, KeyError, TypeError, ValueError, RuntimeError)


def save(value: State | RKFNet, path: str | os.PathLike[str]) -> None:
    """Write a filter's state, or a trained `RKFNet`, to a file.

    An older file is replaced atomically, so a crash leaves it whole.

    Args:
        value: A result's `state`, or what `Filter.train` returned.
        path: The file to write, which is a NumPy `.npz` archive.

    Raises:
        TypeError: If `value` is anything else.
        FileNotFoundError: If the folder does not exist.

    Examples:
        >>> import jax, tempfile, gbfilter as gb
        >>> result = gb.Filter(gb.models.local_level).run(jax.random.key(0), [5.1, 4.8])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     gb.save(result.state, f"{folder}/level.npz")
        ...     state = gb.load(f"{folder}/level.npz")
        >>> state.steps
        2
    """
    if isinstance(value, State):
        header, arrays = _from_state(value)
    elif isinstance(value, RKFNet) and value.weights is not None:
        header, arrays = _from_network(value, value.weights)
    else:
        raise TypeError(
            "`save` takes `result.state` or a trained gb.RKFNet, and then a path; got "
            f"{type(value).__name__}. Store a whole result with `to_frame` or `to_arviz`."
        )
    text = json.dumps({"format": "gbfilter", "version": VERSION, "arrays": [*arrays], **header})
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {str(target.parent)!r} to save in. Make it first."
        )
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            with suppress(FileNotFoundError):
                draft.chmod(target.stat().st_mode)
            np.savez(file, header=np.array(text), **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a file that `save` wrote, in this release or any earlier one.

    Args:
        path: The file to read.

    Returns:
        A state for `Filter.resume`, or an `RKFNet` for `noise=`.

    Raises:
        DataError: If the file is damaged, is not a checkpoint, or is from a newer release.

    Examples:
        >>> import jax, tempfile, gbfilter as gb
        >>> result = gb.Filter(gb.models.local_level).run(jax.random.key(0), [5.1, 4.8])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     gb.save(result.state, f"{folder}/level.npz")
        ...     state = gb.load(f"{folder}/level.npz")
        >>> state.steps
        2
    """
    name = repr(os.fspath(path))
    with open(path, "rb") as file:
        try:
            arrays = dict(np.load(file, allow_pickle=False).items())
            header = json.loads(str(arrays.pop("header")))
            if header["format"] != "gbfilter":
                raise KeyError("format")
            if header["version"] <= VERSION:
                arrays = {name: arrays[name] for name in header.get("arrays", arrays)}
                return {"state": _to_state, "RKFNet": _to_network}[header["kind"]](header, arrays)
        except (*_UNREADABLE, AttributeError) as error:
            raise DataError(
                f"{name} is truncated, damaged, or not from `gb.save`. Use an earlier copy."
            ) from error
    raise DataError(
        f"{name} has format version {header['version']}, and this gbfilter reads up to {VERSION}. "
        "Upgrade gbfilter."
    )


def _from_state(state: State) -> tuple[dict[str, Any], dict[str, Any]]:
    if np.ndim(state.steps):
        raise TypeError("This state was stacked by `jax.vmap`. Save each series' own.")
    key = state._key
    header = {
        "kind": "state",
        "steps": int(state.steps),
        "history": state._history.to_json(),
        "generator": str(jax.random.key_impl(key)),
        **state._description._asdict(),
    }
    return header, {"key": jax.random.key_data(key) if is_key(key) else key, **state._arrays}


def _to_state(header: dict[str, Any], arrays: dict[str, Any]) -> State:
    key = jax.random.wrap_key_data(arrays.pop("key"), impl=header["generator"])
    description = Description(
        tuple(header["sites"]), header["solver"], header["noise"], header["gaps"]
    )
    if header["version"] == 1:
        last = header["last_time"]
        history = History.ending_at(pd.Timestamp(last) if isinstance(last, str) else last)
    else:
        history = History.from_json(header["history"])
    return State(int(header["steps"]), key, arrays, description, history)


def _from_network(net: RKFNet, weights: Weights) -> tuple[dict[str, Any], dict[str, Any]]:
    arrays = weights._asdict()
    for index, (matrix, bias) in enumerate(arrays.pop("layers")):
        arrays |= {f"matrix.{index}": matrix, f"bias.{index}": bias}
    settings = {name: np.array(getattr(net, name)).tolist() for name in _SETTINGS}
    return {"kind": "RKFNet", **settings}, arrays


def _to_network(header: dict[str, Any], arrays: dict[str, Any]) -> RKFNet:
    count = len(header["hidden"]) + 1
    layers = [(arrays.pop(f"matrix.{i}"), arrays.pop(f"bias.{i}")) for i in range(count)]
    return RKFNet(**{name: header[name] for name in _SETTINGS}, weights=Weights(layers, **arrays))
