"""The choice of instruction set, the thread pool, scratch memory, and the BLAS library's state."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

from helpers import assert_same_bits, exit_code, fork, run_python
from htrise import _core

SHOW_ISA = "from htrise import _core; print(_core.current_isa())"


def work(threads):
    """Large enough for the pool, with rows enough for BLAS."""
    array = np.random.default_rng(0).standard_normal((2, 200, 600))
    gram = _core.Chain((200, 600), [], False).gram(array, None, 0, 1, threads)
    vectors, _ = _core.leading_eigenvectors(gram, gram[:0], 0, 50, False, threads)
    return _core.orthonormalise(vectors, gram[:0], threads)


def test_baseline_is_always_the_last_resort():
    assert _core.available_isas()[-1] == "baseline"


def test_use_isa(isa):
    assert _core.current_isa() == isa
    with pytest.raises(ValueError, match=r"sse9 is not available.*baseline"):
        _core.use_isa("sse9")
    assert _core.current_isa() == isa


@pytest.mark.parametrize(("forced", "chosen"), [("", _core.available_isas()[0]), ("baseline", "baseline")])
def test_the_environment_forces_an_instruction_set(forced, chosen):
    assert run_python(SHOW_ISA, HTRISE_ISA=forced).stdout.strip() == chosen


def test_forcing_an_unknown_instruction_set_names_the_choices():
    result = run_python("import htrise; htrise.compress([[1.0, 2.0]], 0.1)", HTRISE_ISA="sse9")
    assert result.returncode == 1
    assert "ValueError: HTRISE_ISA=sse9 is not available" in result.stderr
    assert ", ".join(_core.available_isas()) in result.stderr


def test_several_callers_share_the_pool():
    expected = work(3)
    with ThreadPoolExecutor(4) as callers:
        for found in callers.map(work, [3] * 6):
            assert_same_bits(found, expected)


def test_the_pool_works_again_after_a_fork():
    expected = work(3)
    assert exit_code(fork(lambda: assert_same_bits(work(3), expected))) == 0


@pytest.mark.parametrize("shape", [(), (0, 3), (5, 7), (3, 1 << 19)])
def test_scratch_arrays_in_use_share_no_memory(dtype, shape):
    first = _core.scratch(shape, dtype == np.float32)
    assert (first.shape, first.dtype, first.flags.c_contiguous) == (shape, dtype, True)
    first[...] = 1
    view = first[None]
    del first
    _core.scratch(shape, dtype == np.float32)[...] = 2
    assert (view == 1).all()


def test_blas_thread_counts_are_restored():
    kind, _, library = _core.describe_blas().partition(" ")
    assert kind in ("bundled", "system")

    def counts():
        return {it["filepath"]: it["num_threads"] for it in threadpoolctl.threadpool_info()}

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = counts()
        if kind == "system" and "openblas" in library:
            assert any("openblas" in path and "numpy" not in path for path in before)
        with ThreadPoolExecutor(3) as callers:
            list(callers.map(work, [1, 2, 3]))
        assert counts() == before
