"""A paper's table in the formats that are text.

They are written here because maketables passes labels into LaTeX unescaped, and great-tables' LaTeX has no row groups.
"""

import csv
import html
import re
from pathlib import Path

from sojourn.pipelines.present.blocks import Grid, Line, markdown
from sojourn.pipelines.present.numbers import MISSING, printable
from sojourn.pipelines.present.tables.paper import Cell, PaperTable
from sojourn.warehouse.pulls.formats import FORMULA, NUMBER

_TEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # which a line break before them would take as its own
    **{character: f"${character}$" for character in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\`{}",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
    "\N{PRIME}": "$'$",
}
_STYLE = """table { border-collapse: collapse; border-block: 1.5px solid; font: 15px/1.35 Georgia, serif }
th, td { padding: 2px 14px; text-align: center; font-weight: normal; font-variant-numeric: lining-nums tabular-nums }
thead { border-bottom: 1px solid } .group { border-bottom: 1px solid } .ruled { border-top: 1px solid }
tbody th { text-align: left; padding-left: 4px } .inner th { padding-left: 20px } .heading th { font-style: italic }
sup { position: absolute; font-size: 70% }
caption { caption-side: bottom; text-align: left; font-size: 85%; padding: 4px }"""


def with_minus(cell: Cell) -> str:
    """A hyphen before a number is set as a minus sign."""
    return re.sub(r"(?<!\w)-(?=\d)", "\N{MINUS SIGN}", printable(cell.text))


def write_csv(table: PaperTable, path: Path) -> None:
    def guarded(text: str) -> str:
        return f"'{text}" if re.match(FORMULA, text) and not re.fullmatch(NUMBER, text) else text

    def shown(cell: Cell) -> str:
        return (
            cell.text.replace(",", "") if cell.value is not None else "" if cell.text == MISSING else guarded(cell.text)
        )

    with path.open("w", encoding="utf-8-sig", newline="") as file:
        rows = ([guarded(row.label), *map(shown, table.cells(row))] for row in table.rows)
        csv.writer(file).writerows([["", *map(guarded, table.titles)], *rows])


def write_markdown(table: PaperTable, path: Path) -> None:
    rows = [[row.label, *(cell.text + cell.mark for cell in table.cells(row))] for row in table.rows]
    path.write_text(markdown([Grid(["", *table.titles], rows), *map(Line, table.notes)]), "utf-8")


def write_html(table: PaperTable, path: Path) -> None:
    def text(content: str) -> str:
        return html.escape(printable(content))

    groups = "".join(f"<th colspan={n}{' class=group' * bool(title)}>{text(title)}</th>" for title, n in table.groups)
    lines = ['<!DOCTYPE html>\n<meta charset="utf-8">\n<title>Table</title>', f"<style>\n{_STYLE}\n</style>\n<table>"]
    lines += [
        f"<caption>{text(' '.join(table.notes))}</caption>\n<thead>",
        *[f"<tr><th></th>{groups}</tr>"] * bool(groups),
    ]
    lines.append(f"<tr><th></th>{''.join(f'<th>{text(title)}</th>' for title in table.header)}</tr>\n</thead>\n<tbody>")
    for row in table.rows:
        cells = (text(with_minus(cell)) + f"<sup>{cell.mark}</sup>" * bool(cell.mark) for cell in table.cells(row))
        lines.append(f"<tr class={row.role}><th>{text(row.label)}</th>{''.join(f'<td>{c}</td>' for c in cells)}</tr>")
    path.write_text("\n".join([*lines, "</tbody>\n</table>\n"]), "utf-8")


def write_latex(table: PaperTable, path: Path) -> None:
    def text(content: str) -> str:
        escaped = "".join(_TEX.get(character, character) for character in printable(content))
        return escaped.replace("--", "-{}-").replace("\N{MINUS SIGN}", "$-$")

    def line(*cells: str) -> str:
        return " & ".join(cells) + r" \\"

    lines = [r"% Needs \usepackage{booktabs}. The box makes the notes as wide as the table.", r"{\sbox0{%"]
    lines += [rf"\begin{{tabular}}{{l{'c' * len(table.header)}}}", r"\toprule"]
    if table.groups:
        lines.append(line("", *(rf"\multicolumn{{{n}}}{{c}}{{{text(title)}}}" for title, n in table.groups)))
        start = 2
        for title, n in table.groups:
            lines += [rf"\cmidrule(lr){{{start}-{start + n - 1}}}"] * bool(title)
            start += n
    lines += [line("", *map(text, table.header)), r"\midrule"]
    for row in table.rows:
        label = {"heading": r"\textit{%s}", "inner": r"\quad %s"}.get(row.role, "%s") % text(row.label)
        marks = (rf"\rlap{{\textsuperscript{{{cell.mark}}}}}" * bool(cell.mark) for cell in table.cells(row))
        cells = (text(with_minus(cell)) + mark for cell, mark in zip(table.cells(row), marks, strict=True))
        lines += [*[r"\midrule"] * (row.role == "ruled"), line(label, *cells)]
    lines += [r"\bottomrule", r"\end{tabular}}%", r"\begin{minipage}{\wd0}\usebox0\par\smallskip"]
    lines += [rf"\footnotesize {text(' '.join(table.notes))}", r"\end{minipage}}"]
    path.write_text("\n".join(lines) + "\n", "utf-8")
