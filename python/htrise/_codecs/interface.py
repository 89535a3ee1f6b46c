"""What a stream asks of a codec."""

from abc import ABC, abstractmethod

import numpy as np

from htrise._codecs.payloads import Settings
from htrise._container.draft import Draft
from htrise._container.state import State
from htrise._types import FLOAT32, FLOAT64, Array, DType


class Codec(ABC):
    """Writes the batches of one stream."""

    @abstractmethod
    def encode(self, variable: int, state: State, settings: Settings, batch: Array) -> Draft:
        """The records that add a batch, which is not empty and may be masked, within the bounds of `settings`.

        It changes no stream. Raises ValueError if the stream's type cannot hold the batch within those bounds.
        """


def lossy_dtype(settings: Settings) -> DType:
    dtype = np.dtype(settings.dtype).newbyteorder("=")
    if dtype not in (FLOAT32, FLOAT64):
        raise ValueError(f"this stream holds {dtype} values exactly, and cannot hold rounded ones; keep rtol=0")
    return dtype
