"""An `HTucker` in a file: an ordinary stream of its tensors, whose attributes hold the rest."""

import json
import pickle
import warnings
from typing import Any

import numpy as np

import htrise
from htrise._api.assembly import assembled, store_long_text
from htrise._model.cores import Cores
from htrise._types import Array
from htrise.compat._attributes import decode, encode
from htrise.compat._pickles import Saved, read_pickle

_PREFIX = "htucker."  # of the attributes that hold the parts of one JSON text


def write(path: str, attributes: dict[str, Any], cores: Cores | None, latents: Array | None) -> None:
    encoded = {}
    for name, value in attributes.items():
        try:
            encoded[name] = encode(value)
        except (TypeError, RecursionError) as error:
            # Not an error, which would lose the cores of a long run.
            warnings.warn(f"the attribute {name!r} is not saved: {error}; use numbers, text and arrays", stacklevel=3)
    single = False
    if cores is None or latents is None:
        stream = htrise.Stream(0, quantize=False)
    else:
        single = latents.ndim == len(cores.latent_shape)
        stream = assembled(cores, latents[None] if single else np.moveaxis(latents, -1, 0), *attributes["_worst"])
    text = json.dumps({"single": single, "attributes": encoded})
    store_long_text(stream, _PREFIX, text)
    stream.save(path)


def read(path: str) -> Saved:
    try:
        with open(path, "rb") as file:
            if file.peek(1)[:1] == pickle.PROTO:
                return read_pickle(file)
        return _read_stream(path)
    except (OSError, htrise.FormatError):
        raise
    except Exception as error:  # unpickling has no fixed set of them
        raise htrise.FormatError(
            f"{path} cannot be loaded as an HTucker ({error}); save it again, with plain attributes only"
        ) from error


def _read_stream(path: str) -> Saved:
    with htrise.open(path) as stream:
        parts = sum(name.startswith(_PREFIX) for name in stream.attrs)
        if not parts:
            raise htrise.FormatError(f"{path} was not written by HTucker.save; read it with htrise.open")
        fields = json.loads("".join(stream.attrs[f"{_PREFIX}{part}"] for part in range(parts)))
        attributes = {name: decode(value) for name, value in fields["attributes"].items()}
        if stream.layout is None:
            return Saved(attributes, (), {}, None)
        latents = np.moveaxis(stream.latents(), 0, -1)
        return Saved(attributes, stream.layout.tree, stream.cores, latents[..., 0] if fields["single"] else latents)
