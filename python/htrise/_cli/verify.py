"""htrise verify"""

import argparse
from collections.abc import Sequence
from itertools import groupby

from htrise._api import inspection
from htrise._api.comparison import Worst
from htrise._api.file import File
from htrise._api.fixed import FixedArray
from htrise._api.inspection import Bound
from htrise._api.loading import listed
from htrise._api.loss import Loss
from htrise._api.stream import Stream
from htrise._cli import inputs, matching, measuring, paths, terminal
from htrise._cli.arguments import add_threads
from htrise._cli.messages import counted, on_disk
from htrise._cli.repack import verifying
from htrise._datasets.loss import loss_lines, warn_of_loss
from htrise._datasets.measuring import is_within, measure
from htrise._formats.stored import StoredVariable, gridded, stored_variables
from htrise._formats.variable import LEFT_OUT

SUMMARY = "check an .htr file's checksums and, given its sources, its errors"
EXAMPLES = """\
  htrise verify run.htr
  htrise verify run.htr --against output/
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="IN.htr", help="the file to read; or one that repack wrote")
    inputs.add_against(parser)
    add_threads(parser)


def run(arguments: argparse.Namespace) -> None:
    if verifying.is_standard(arguments.file):
        verifying.run(arguments)
        return
    path, given = arguments.file, inputs.against(arguments)
    with paths.open_file(path, threads=arguments.threads) as file:
        _check_records(file, path)
        variables = stored_variables(file, path)
        losses = {name: Loss() for name in variables}
        worst = _measure(variables, given, arguments, losses) if given else {}
        whole, bounded = not len(file.attrs.get(LEFT_OUT, ())), gridded(variables)
    prefix = {name: f"{name}: " * (len(variables) > 1) for name in variables}
    findings = [(name, bound, found) for name in worst for bound, found in worst[name].items()]
    faults = [(name, bound, found) for name, bound, found in findings if not is_within(bound, found)]
    shown = [finding for finding in findings if finding[0] in bounded or finding in faults]
    exact = [name for name in worst if name not in bounded and name not in (fault[0] for fault in faults)]
    terminal.show(
        f"{path}: {counted(paths.most_samples(file), 'sample')}, closed, all checksums match",
        *(prefix[name] + measuring.finding(bound, found) for name, bound, found in shown),
        *(
            f"{prefix[name]}absolute error{label}: {line}"
            for name, loss in losses.items()
            for label, line in loss_lines(loss, variables[name].variable).items()
        ),
        *([f"{listed(exact)}: all values are equal"] if exact else []),
        *([f"ratio on disk: {on_disk(given, file.stored_bytes, whole)}"] if given else []),
    )
    for name, loss in losses.items() if not faults else ():
        warn_of_loss(name, loss, variables[name].variable)
    for name, bound, found in faults:
        raise ValueError(
            f"{path} is outside its bound at {measuring.place(bound, found)}{f' of {name!r}' * (len(variables) > 1)}; "
            "check that these are its sources, unchanged and in the same order"
        )


def _check_records(file: File, path: str) -> None:
    """Fails for a file that is damaged or unfinished, after it has listed what can be read."""
    streams = {name: one for name, one in file.items() if isinstance(one, Stream)}
    lost = [name for name, one in file.items() if isinstance(one, FixedArray) and not inspection.is_readable(one)]
    runs, done = {}, 0
    with terminal.progress("checking", sum(map(len, streams.values()))) as advance:
        for name, stream in streams.items():
            surveyed = []
            for samples, sound in inspection.survey(stream):
                surveyed.append((samples, sound))
                advance(done + samples.stop)
            runs[name], done = _runs(surveyed), done + len(stream)
    damage = inspection.all_damage(file)
    if not damage and not lost and all(sound for own in runs.values() for _, sound in own):
        if not inspection.was_closed(file):
            raise ValueError(paths.not_closed(path, file))
        return
    terminal.show(
        *(f"{name}: {_describe_runs(own)}" for name, own in runs.items()),
        *(f"{name}: lost" for name in lost),
    )
    where = (
        f" in bytes {damage[0].offset:,} to {damage[0].end - 1:,}" + " and elsewhere" * (len(damage) > 1)
        if damage
        else ""
    )
    raise ValueError(
        f"{path} is damaged{where}; restore it from a copy, or save what can be read with `htrise salvage`"
    )


def _runs(surveyed: Sequence[tuple[range, bool]]) -> list[tuple[range, bool]]:
    groups = ((sound, [samples for samples, _ in group]) for sound, group in groupby(surveyed, lambda pair: pair[1]))
    return [(range(parts[0].start, parts[-1].stop), sound) for sound, parts in groups]


def _describe_runs(runs: Sequence[tuple[range, bool]]) -> str:
    good, bad = (", ".join(f"{run.start}:{run.stop}" for run, sound in runs if sound == kind) for kind in (True, False))
    return (f"samples {good} can be read" if good else "no sample can be read") + f"; {bad} are lost" * bool(bad)


def _measure(
    variables: dict[str, StoredVariable], given: Sequence[str], arguments: argparse.Namespace, losses: dict[str, Loss]
) -> dict[str, dict[Bound, Worst]]:
    worst, done = dict[str, dict[Bound, Worst]](), 0
    names, sources = matching.against(variables, given, arguments)
    with terminal.progress("measuring", sum(source.joined.length for source in sources.values())) as advance:
        for name in names:
            stream, worst[name] = variables[name].data, {}
            if isinstance(stream, Stream):
                with sources[name].joined as joined:
                    worst[name] = measure(stream, joined, 0, terminal.offset_by(advance, done), loss=losses[name])
                done += len(stream)
    return worst
