"""The page as a tree of elements. Nothing is pasted into markup, so whatever a file says stays text."""

from collections.abc import Iterable, Mapping, Sequence
from xml.etree.ElementTree import Element, tostring

from htrise._cli.terminal import printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
:root { color-scheme: light dark; --ink: #1c2430; --faint: #5d6877; --rule: #d9dee5; --paper: #fff;
  --first: #1f6fb5; --second: #c2491d; }
@media (prefers-color-scheme: dark) { :root { --ink: #e3e8ee; --faint: #9aa5b3; --rule: #39424e; --paper: #14181e;
  --first: #6db3f2; --second: #f59467; } }
body { font: 15px/1.45 system-ui, sans-serif; color: var(--ink); background: var(--paper); max-width: 62rem;
  margin: 2rem auto; padding: 0 1rem; }
h1, h2, td, th, p, figcaption { overflow-wrap: break-word; }
h2 { border-top: 1px solid var(--rule); margin-top: 2.5rem; padding-top: 1rem; }
h3 { font-size: 1rem; margin: 1.6rem 0 .4rem; }
a { color: var(--first); }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .15rem 1.2rem .15rem 0; white-space: pre-wrap; }
th + td { overflow-wrap: anywhere; }
th, figcaption, summary, .note { color: var(--faint); font-weight: normal; }
thead th { border-bottom: 1px solid var(--rule); }
summary { cursor: pointer; margin-top: .6rem; }
.alarm { color: var(--second); font-weight: 600; }
.wide { overflow-x: auto; }
.row { display: flex; flex-wrap: wrap; gap: 1rem; margin-bottom: 1rem; }
figure { flex: 1 1 14rem; max-width: 30rem; margin: 0; }
img { display: block; width: 100%; image-rendering: pixelated; }
.scale { display: flex; justify-content: space-between; font-size: .8rem; color: var(--faint); }
.ramp { height: .5rem; margin-top: .3rem; }
svg { font-size: 12px; display: block; }
svg text { fill: var(--faint); }
svg .strong { fill: var(--ink); font-weight: 600; }
svg line { stroke: var(--rule); }
svg rect { fill: var(--paper); stroke: var(--first); }
svg path { fill: none; stroke: var(--first); stroke-width: 1.6; stroke-linejoin: round; }
.chart { width: 100%; }
.chart .limit { stroke: var(--second); stroke-dasharray: 6 4; }
.chart .original { stroke: var(--faint); stroke-width: 5; opacity: .4; }
.chart .epoch { stroke: var(--faint); stroke-dasharray: 2 3; }
"""


def tag(name: str, /, *content: Element | str, **attributes: object) -> Element:
    """In an attribute's name, "_" stands for "-", and is dropped from the end."""
    element = Element(name, {key.rstrip("_").replace("_", "-"): str(value) for key, value in attributes.items()})
    for part in content:
        if not isinstance(part, str):
            element.append(part)
            continue
        text = "\n".join(map(printable, part.split("\n")))
        if len(element):
            element[-1].tail = (element[-1].tail or "") + text
        else:
            element.text = (element.text or "") + text
    return element


def facts(rows: Mapping[str, object]) -> Element:
    return tag("table", *(tag("tr", tag("th", name), tag("td", str(value))) for name, value in rows.items()))


def table(header: Sequence[str], rows: Iterable[Sequence[Element | str]]) -> Element:
    head = tag("thead", tag("tr", *(tag("th", name) for name in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="wide")


def note(text: str) -> Element:
    return tag("p", text, class_="note")


def alarm(text: str) -> Element:
    return tag("p", text, class_="alarm")


def document(title: str, body: Iterable[Element]) -> bytes:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", _STYLE),
    )
    page = tostring(tag("html", head, tag("body", *body), lang="en"), "unicode", method="html")
    return f"<!DOCTYPE html>\n{page}\n".encode()
