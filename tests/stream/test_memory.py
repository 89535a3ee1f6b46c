"""Memory does not grow with a file's length, beyond its bases and a small index."""

import gc
import json
import sys
import tracemalloc

import pytest

import htrise
from helpers import SMALL, exit_code, fork, noise, run_python, smooth, write

BATCH = noise(8, (16, 16))  # fills the bases at once, and leaves large latents
INDEX_BYTES = 100  # for each append


@pytest.fixture
def held():
    def measure():
        # CPython's cache of attributes keeps up to 4,096 names alive, whichever came last.
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    yield measure
    tracemalloc.stop()


@pytest.mark.parametrize("rtol", [0.01, 0])
def test_writing(codec, path, held, rtol):
    with htrise.open(path, "w", rtol, **codec) as stream:
        sizes = []
        for count in (200, 500):
            for _ in range(count):
                stream.append(noise(8, (16, 16), len(stream)))
            sizes.append(held())
    assert path.stat().st_size > 700 * 15 * INDEX_BYTES
    assert sizes[1] - sizes[0] < 500 * INDEX_BYTES


def test_opening_reading_and_saving(codec, path, held):
    write(path, [BATCH] * 400, 0.01, **codec)

    def measure():
        before = held()
        tracemalloc.reset_peak()
        with htrise.open(path, "a") as stream:
            for sample in range(0, len(stream), 40):
                stream[sample]
            stream.save(path.with_name("copy.htr"))
            peak = tracemalloc.get_traced_memory()[1]
            assert held() - before < 400 * INDEX_BYTES + 4 * BATCH.nbytes
            # A chain of records is in flight at once in the quantised codec.
            assert peak - before < 400 * INDEX_BYTES + (20 if codec == SMALL else 10) * BATCH.nbytes

    assert exit_code(fork(measure)) == 0  # in a child, where no thread of another test counts towards the peak


def test_a_thin_slice_does_not_decode_everything_at_once(held):
    stream = htrise.compress(smooth(8, (256, 256)), 0.01, reshape=(128, 512), quantize=False)
    for _ in range(15):
        stream.append(stream[:8])
    tracemalloc.reset_peak()
    before = held()
    assert stream[:, 5, 7].shape == (128,)
    assert tracemalloc.get_traced_memory()[1] - before < stream.nbytes / 4


def test_compressing_many_scalars(codec, held):
    values = noise(1 << 20, ())
    tracemalloc.reset_peak()
    before = held()
    assert len(htrise.compress(values, 1e-9, **codec)) == len(values)
    assert tracemalloc.get_traced_memory()[1] - before < 3 * values.nbytes


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_whole_process_stays_flat(codec, path):
    # tracemalloc does not see the kernels' workspaces.
    code = """if True:
        import json, os, sys, htrise
        from helpers import noise
        batch = noise(16, (32, 32))
        with htrise.open(sys.argv[1], "w", 0.01, **json.loads(sys.argv[2])) as stream:
            for count in (100, 500):
                for _ in range(count):
                    stream.append(batch)
                    stream[-1]
                with open("/proc/self/statm") as status:
                    print(int(status.read().split()[1]) * os.sysconf("SC_PAGESIZE"))
    """
    early, late = map(int, run_python(code, path, json.dumps(codec)).stdout.split())
    assert late - early < 2 << 20
