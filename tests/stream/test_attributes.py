import numpy as np
import pytest

import htrise
from helpers import assert_same_bits, smooth, summary

VALUES = [
    "m/s² \U0001f30a\0",
    "",
    b"raw\0",
    b"",
    0,
    False,
    10**30,
    -0.0,
    float("nan"),
    1 + 2j,
    np.float32(0.1),
    np.uint64(2**64 - 1),
    np.True_,
    np.str_("name"),
    np.str_(""),
    np.datetime64("2020-02-29T12:00"),
    np.array(3, np.int8),
    np.array([[1.5, np.nan], [np.inf, 0]], np.float16).T,
    np.empty((0, 3)),
    np.array(["u", "vw"]),
]


@pytest.mark.parametrize("value", VALUES, ids=ascii)
def test_values_keep_their_types(path, value):
    with htrise.open(path, "w", 0.1) as stream:
        stream.attrs["name"] = value
        before_closing = stream.attrs["name"]
    with htrise.open(path) as stream:
        for found in [before_closing, stream.attrs["name"]]:
            assert type(found) is type(value)
            assert repr(found) == repr(value)


def test_a_list_comes_back_as_an_array_that_cannot_be_changed_in_place():
    stream = htrise.Stream(0.1)
    stream.attrs["levels"] = [1.0, 2.5]
    assert_same_bits(stream.attrs["levels"], np.array([1.0, 2.5]))
    with pytest.raises(ValueError, match="read-only"):
        stream.attrs["levels"][0] = 3


def test_changes_and_deletions_are_stored(path):
    with htrise.open(path, "w", 0.1) as stream:
        stream.attrs.update(a=1, b=2, c=3)
        stream.append(smooth(2, (4, 5)))
        del stream.attrs["b"]
    with htrise.open(path, "a") as stream:
        stream.attrs["a"] = "one"
        with pytest.raises(KeyError):
            del stream.attrs["b"]
    with htrise.open(path) as stream:
        assert (dict(stream.attrs), len(stream)) == ({"a": "one", "c": 3}, 2)


@pytest.mark.parametrize(
    ("name", "value", "error", "message"),
    [
        ("a", None, TypeError, "cannot hold None"),
        ("a", {"b": 1}, TypeError, "cannot hold"),
        ("a", [[1], [2, 3]], TypeError, "cannot hold"),
        ("a", np.array([1]).view("M8"), ValueError, "no unit"),
        (1, 1, TypeError, "name must be text"),
        ("a", np.zeros(1 << 18), ValueError, "larger than the limit"),
    ],
    ids=["none", "dict", "ragged", "date", "name", "large"],
)
def test_refusals(name, value, error, message):
    stream = htrise.Stream(0.1)
    before = summary(stream)
    with pytest.raises(error, match=message):
        stream.attrs[name] = value
    assert summary(stream) == before
