import numpy as np
import pytest

import htrise
from helpers import smooth
from htrise import linalg

VALUES = smooth(6, (8, 9))


class DLPackOnly:
    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__


class InterfaceOnly:
    def __init__(self, array):
        self.array, self.__array_interface__ = array, array.__array_interface__


class ArrayOnly:
    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array


@pytest.mark.parametrize("wrap", [DLPackOnly, InterfaceOnly, ArrayOnly, memoryview])
def test_every_way_in_takes_them(wrap):
    def results(wrap):
        stream = htrise.Stream(0.01, quantize=False, normalize="zscore")
        stream.append(wrap(VALUES))
        stream.append([wrap(sample) for sample in VALUES])
        stream.append_sample(wrap(VALUES[0]))
        latents, scales = stream.encode(wrap(VALUES)), stream.scales(wrap(VALUES))
        stream.attrs["levels"] = wrap(VALUES[0, 0])
        return [
            stream[...],
            stream[wrap(np.array([4, 1])), wrap(np.arange(8) == 3)],
            stream.attrs["levels"],
            stream.decode(wrap(latents), scales=wrap(scales)),
            stream.error(wrap(VALUES)),
            htrise.compress(wrap(VALUES), 0.01)[...],
            htrise.decompose(wrap(VALUES), 0.01).full(),
            linalg.unfold(wrap(VALUES), 1),
            linalg.mode_dot(wrap(VALUES), wrap(VALUES[0]), 2),
        ]

    for found, expected in zip(results(wrap), results(np.asarray), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def test_an_array_on_another_device_is_refused():
    array = DLPackOnly(VALUES)
    array.__dlpack_device__ = lambda: (2, 0)
    with pytest.raises(TypeError, match="not in the CPU's memory"):
        htrise.compress(array, 0.01)


def test_an_array_that_cannot_be_exported_is_refused():
    with pytest.raises(TypeError, match="DLPackOnly cannot be read"):
        htrise.compress(DLPackOnly(VALUES.astype(">f8")), 0.01)
