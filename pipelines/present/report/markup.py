"""Blocks and figures as HTML. All text passes through `text`, and only functions here make `Html` of anything else."""

import base64
import html
import re
from collections.abc import Iterable
from typing import NewType

from sojourn.pipelines.present.blocks import PREFIXES, Block, Grid, Line
from sojourn.pipelines.present.numbers import printable
from sojourn.pipelines.present.report.style import Chart, NothingToDrawError

Html = NewType("Html", str)

_FRAGMENT_STYLE = Html("""
.sojourn h3, .sojourn p { margin: .4em 0 !important }
.sojourn table { margin: .6em 0 !important; font-variant-numeric: tabular-nums; table-layout: auto !important }
.sojourn .t { text-align: left !important }
.sojourn .note { opacity: .7 }
.sojourn .code { font-family: monospace }
.sojourn .warning, .sojourn .error { border-left: 4px solid #e69f00; padding-left: .6em }
""")


def text(content: str) -> Html:
    return Html(html.escape(printable(content)))


def tag(name: str, *children: Html, **attributes: str) -> Html:
    """`class_` is the attribute `class`. An empty attribute is left out."""
    given = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items() if value)
    return Html(f"<{name}{given}>" + ("" if name in ("img", "meta") else f"{''.join(children)}</{name}>"))


def blocks(found: Iterable[Block]) -> Html:
    return Html("\n".join(_grid(block) if isinstance(block, Grid) else _line(block) for block in found))


def fragment(found: Iterable[Block]) -> Html:
    """For a notebook's cell, whose page has its own colours and fonts."""
    return tag("div", tag("style", _FRAGMENT_STYLE), blocks(found), class_="sojourn")


def folded(title: str, *children: Html) -> Html:
    return tag("details", tag("summary", text(title)), *children)


def verbatim(content: str) -> Html:
    return tag("pre", Html("\n".join(text(line.expandtabs(4)) for line in content.splitlines())))


def figure(chart: Chart, prefix: str = "") -> Html:
    """As an image, in which a browser runs nothing. `prefix` is the part of the title that the page already has."""
    title = chart.title.removeprefix(prefix)
    title = title[:1].upper() + title[1:] if title != chart.title else title
    try:
        content, caption = chart.render("svg")
    except NothingToDrawError as reason:
        return tag("p", tag("b", text(f"{title}. ")), text(str(reason)), class_="note")
    points = re.search(rb'<svg [^>]*width="([\d.]+)pt"', content)
    image = tag(
        "img",
        src=f"data:image/svg+xml;base64,{base64.b64encode(content).decode()}",
        alt=printable(chart.title),
        width=f"{float(points[1]) * 1.42:.0f}" if points else "",
    )
    drawing = tag("div", image, class_="drawing")
    name = tag("code", text(chart.name), title="Its name for sojourn plot")
    return tag("figure", tag("div", text(title), class_="title"), drawing, tag("figcaption", text(f"{caption} "), name))


def _line(line: Line) -> Html:
    if line.role == "heading":
        return tag("h3", text(line.text))
    lead = [tag("b", text(PREFIXES[line.role]))] if line.role in PREFIXES else []
    return tag("p", *lead, text(line.text), class_=line.role) if line.text else Html("")


def _grid(grid: Grid) -> Html:
    def row(cells: Iterable[str], kind: str) -> Html:
        cells, made = list(cells), []
        for at, cell in enumerate(cells):
            span = str(len(grid.header) - at) if grid.runs_on(cells, at) else ""
            made.append(tag(kind, text(cell), class_="t" if span or at in grid.text else "", colspan=span))
        return tag("tr", *made)

    groups = [tag("th", text(title), colspan=str(span), class_="group" * bool(title)) for title, span in grid.groups]
    head = tag("thead", *([tag("tr", *groups)] if groups else []), row(grid.header, "th"))
    return tag("div", tag("table", head, tag("tbody", *(row(cells, "td") for cells in grid.rows))), class_="scroll")
