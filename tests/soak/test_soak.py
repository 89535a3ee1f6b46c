import dataclasses

from htrise._codecs.options import Options
from soak import __main__ as soak
from soak import streams


def test_it_draws_every_option():
    assert streams.OPTIONS.keys() == {field.name for field in dataclasses.fields(Options)}


def test_it_is_split_and_resumed_and_names_a_failing_seed(tmp_path, monkeypatch, capsys):
    seen = []

    def run(seed, folder):
        seen.append(seed)
        assert seed != 4
        return 1

    def soaked(count, *more):
        monkeypatch.setitem(soak.KINDS, "streams", (run, count, "streams"))
        return soak.main(["--only", "streams", "--progress", str(tmp_path), *more])

    assert [soaked(3, "--part", "1/2"), soaked(8, "--part", "1/2"), soaked(8, "--part", "2/2")] == [0, 1, 0]
    assert (soaked(8, "--seed", "4"), seen) == (1, [0, 2, 4, 6, 1, 3, 5, 7, 4])
    assert "make soak ONLY=streams SEED=4" in capsys.readouterr().out
