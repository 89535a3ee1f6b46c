"""Latents, frozen bases and the paper's metrics."""

import math
import pickle

import numpy as np
import pytest

import htrise
import reference
from helpers import (
    NORMALISATIONS,
    assert_orthonormal,
    assert_same_bits,
    assert_within,
    checked_stream,
    noise,
    smooth,
    summary,
)

SHAPE, TREE = (3, 6, 5, 7), ((0, 2), (1, 3))
BATCHES = [smooth(count, SHAPE, seed) for seed, count in enumerate([1, 3, 4])]
STORED, UNSEEN = np.concatenate(BATCHES), smooth(5, SHAPE, 9)
OPTIONS = [{}, {"field_axis": 0}, {"normalize": "maxabs"}, {"normalize": "zscore", "field_axis": 0}]


def trained(rtol=1e-3, batches=BATCHES, **options):
    return checked_stream(batches, rtol, quantize=False, tree=TREE, **options)


def round_trip(basis, batch, options):
    return basis.decode(basis.encode(batch), scales=basis.scales(batch) if "normalize" in options else None)


def test_encode_and_decode_are_the_contractions_with_the_cores():
    stream = trained(1e-9)
    before, expected = summary(stream), reference.Rise(SHAPE, TREE, 0, "uniform")
    expected.cores = stream.cores
    latents = stream.encode(UNSEEN)
    assert latents.shape == (5, stream.ranks[0, 2], stream.ranks[1, 3]) == (5, *stream.basis().latent_shape)
    np.testing.assert_allclose(latents, expected.encode(UNSEEN), rtol=0, atol=1e-13)
    np.testing.assert_allclose(stream.decode(latents), expected.decode(latents), rtol=0, atol=1e-13)
    assert summary(stream) == before


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_error_is_that_of_the_round_trip(options, dtype):
    stream, unseen = trained(0.02, [batch.astype(dtype) for batch in BATCHES], **options), UNSEEN.astype(dtype)
    decoded = round_trip(stream, unseen, options)
    assert decoded.dtype == stream.encode(unseen).dtype == dtype
    expected = reference.relative_errors(unseen, decoded, **options).max(axis=1)
    np.testing.assert_allclose(stream.error(unseen), expected, rtol=1e-3)
    assert expected.max() < 0.1


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_stored_latents_decode_to_the_samples(options):
    stream = trained(**options)
    scales = stream.stored_scales() if "normalize" in options else None
    assert_within(STORED, stream.decode(stream.latents(), scales=scales), 1e-3, **options)
    for index in [2, -1, slice(None, None, -3), [5, 0, 5], []]:
        assert_same_bits(stream.latents(index), stream.latents()[index])
        if scales is not None:
            assert_same_bits(stream.stored_scales(index), scales[index])


def test_old_latents_are_padded_with_zeros():
    stream = trained(batches=BATCHES[:1])
    old, frozen = stream.latents(), stream.basis()
    decoded = frozen.decode(old)
    assert stream.append(noise(2, SHAPE)).grew
    assert_same_bits(stream.latents([0]), reference.pad(old, (1, *stream.basis().latent_shape)))
    np.testing.assert_allclose(stream.decode(old), decoded, rtol=1e-6)
    assert_same_bits(frozen.decode(old), decoded)


@pytest.mark.parametrize("options", [{}, {"normalize": "unitvec"}], ids=str)
def test_samples_that_are_stored_as_they_are_have_latents(options):
    batch = noise(12, SHAPE).astype(np.float32)
    stream = trained(1e-6, [batch], **options)
    assert_same_bits(stream, batch)
    assert_within(batch, stream.decode(stream.latents(), scales=stream.stored_scales() if options else None), 1e-6)


@pytest.mark.parametrize("field_axis", [None, 0])
@pytest.mark.parametrize("normalize", NORMALISATIONS)
def test_scales(normalize, field_axis):
    stream, batch = trained(normalize=normalize, field_axis=field_axis), STORED.copy()
    batch[0] = -2.5
    values = batch.reshape(8, -1) if field_axis is None else batch.reshape(8, 3, -1)
    scale = {"maxabs": np.abs(values).max(-1), "unitvec": np.linalg.norm(values, axis=-1), "zscore": values.std(-1)}
    expected = np.stack([values.mean(-1) * (normalize == "zscore"), scale[normalize]], axis=-1)
    expected[0] = -2.5, 1
    np.testing.assert_allclose(stream.scales(batch), expected, rtol=1e-13)
    assert_same_bits(stream.stored_scales(), stream.scales(STORED))


@pytest.mark.parametrize(("dtype", "scale"), [("f8", 1e-200), ("f8", 1e200), ("f4", 1e-30), ("f4", 1e38)])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_latents_at_extreme_scales(options, dtype, scale):
    batch = (scale * STORED).astype(dtype)
    stream = trained(0.01, [batch], **options)
    assert_within(batch, round_trip(stream, batch, options), 0.01, **options)
    scales = stream.stored_scales() if "normalize" in options else None
    assert_within(batch, stream.decode(stream.latents(), scales=scales), 0.01, **options)
    assert stream.error(batch).max() <= 0.01


def test_decoding_stops_at_the_largest_number():
    batch = (STORED.clip(max=0.4) / 0.4 * float(np.finfo(np.float32).max)).astype(np.float32)
    stream = trained(0.1, [batch])
    assert_within(batch, stream.decode(stream.encode(batch)), 0.1)


def test_latents_and_scales_beyond_float64_are_refused():
    batch = 8e307 * STORED
    stream, normalised = trained(0.01, [batch]), trained(0.01, [batch], normalize="unitvec")
    for call in [
        stream.latents,
        lambda: stream.encode(batch),
        normalised.stored_scales,
        lambda: normalised.scales(batch),
    ]:
        with pytest.raises(ValueError, match="too large for float64"):
            call()
    assert stream.error(batch).max() <= 0.01


def test_empty_batches_and_bases():
    stream = trained()
    assert stream.decode(stream.encode(UNSEEN[:0])).shape == (0, *SHAPE)
    assert stream.error(UNSEEN[:0]).shape == (0,)
    assert stream.error(0 * UNSEEN).tolist() == [0] * 5
    blank = trained(batches=[0 * UNSEEN])
    assert blank.encode(UNSEEN).shape == blank.latents().shape == (5, 0, 0)
    assert not blank.decode(blank.encode(UNSEEN)).any()
    np.testing.assert_allclose(blank.error(UNSEEN), 1)
    assert blank.element_ratio == blank.reduction_ratio == math.inf


def test_max_rank():
    stream, errors = trained(1e-5), []
    for max_rank in [1, 2, 4, 1000]:
        basis = stream.basis(max_rank)
        assert basis.ranks == {modes: min(rank, max_rank) for modes, rank in stream.ranks.items()}
        assert_orthonormal(basis.cores)
        errors.append(basis.error(STORED).mean())
    assert errors == sorted(errors, reverse=True)
    assert errors[0] < 0.5
    assert errors[-1] <= 1e-5
    with pytest.raises(ValueError, match="max_rank must be at least 1"):
        stream.basis(0)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
@pytest.mark.parametrize("options", [{}, {"tile": (3, 6, 5, 7)}], ids=str)
def test_max_rank_keeps_the_strongest_directions_though_they_came_last(options, scale):
    rng = np.random.default_rng(0)
    strong = np.einsum("nr,ar,br,cr,dr->nabcd", *(rng.standard_normal((size, 2)) for size in (9, *SHAPE)))
    basis = trained(1e-4, [scale * 1e-2 * noise(2, SHAPE), scale * strong], **options).basis(2)
    assert basis.latent_shape[-2:] == (2, 2)
    assert basis.error(scale * strong).max() < 2e-3


def test_max_rank_without_samples_prefers_what_came_first(path):
    trained().basis().save(path)
    with htrise.open(path) as stream:
        assert stream.basis(3).error(BATCHES[0]) < 2e-3


@pytest.mark.parametrize("max_rank", [None, 2])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_basis_is_saved_and_pickled_whole(path, options, max_rank):
    basis = trained(**options).basis(max_rank)
    basis.save(path)
    assert path.stat().st_size < 1000 + sum(core.nbytes for core in basis.cores.values())
    for loaded in [htrise.load_basis(path), pickle.loads(pickle.dumps(basis))]:
        assert (loaded.ranks, loaded.layout, loaded.sample_shape) == (basis.ranks, basis.layout, SHAPE)
        assert_same_bits(round_trip(loaded, UNSEEN, options), round_trip(basis, UNSEEN, options))
        assert str(basis.latent_shape) in repr(loaded)


def test_load_basis_from_a_streams_file(path):
    stream = trained()
    stream.save(path)
    assert_same_bits(htrise.load_basis(path).encode(UNSEEN), stream.encode(UNSEEN))


def test_cores_are_read_only():
    for core in trained().cores.values():
        with pytest.raises(ValueError, match="read-only"):
            core[...] = 0


def test_the_papers_ratios():
    stream = trained()
    cores, latents = sum(core.size for core in stream.cores.values()), stream.latents().size
    assert stream.element_ratio == STORED.size / (cores + latents)
    assert stream.reduction_ratio == STORED.size / latents


def test_refusals():
    plain, normalised = trained(), trained(normalize="zscore")
    latents, spoiled = plain.encode(UNSEEN), UNSEEN.copy()
    spoiled[3, 1, 0, 0, 2] = np.nan
    for call, message in [
        (lambda: htrise.Stream(0.1, quantize=False).encode(UNSEEN), "append a batch first"),
        (lambda: trained(0).basis(), "rtol=0 stores values as they are"),
        (lambda: plain.encode(UNSEEN[0]), "no batch axis"),
        (lambda: plain.error(UNSEEN[..., :2]), "samples have shape"),
        (lambda: plain.encode(spoiled), r"NaN at index \(3, 1, 0, 0, 2\)"),
        (lambda: normalised.error(spoiled), r"NaN at index \(3, 1, 0, 0, 2\)"),
        (lambda: plain.decode(latents[0]), "do not fit"),
        (lambda: plain.decode(np.tile(latents, 2)), "do not fit"),
        (lambda: plain.decode(latents * np.nan), "NaN at index"),
        (lambda: plain.decode(latents, scales=np.ones((5, 2))), "only under normalize"),
        (lambda: plain.scales(UNSEEN), "no scales without normalize"),
        (plain.stored_scales, "no scales without normalize"),
        (lambda: normalised.decode(normalised.encode(UNSEEN)), r"needs scales= of shape \(5, 2\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
