"""How figures look, and how one is drawn and saved."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from sojourn.pipelines.present.numbers import printable

# Okabe and Ito's palette, which people with any common colour blindness can tell apart, without its faint yellow.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#3B3B3B")
# Lines differ in dashes too, for a print in grey.
DASHES: tuple[Any, ...] = ("-", (0, (5, 1.5)), (0, (1.2, 1.2)), (0, (5, 1.5, 1, 1.5)), "-", (0, (3, 3)), (0, (8, 2)))
INK, MUTED, GREY = "#22282E", "#5B6570", "#C4C9CE"
WIDTH = 9.0

_SETTINGS: dict[Any, Any] = {
    # Users' text is never mathematics, whatever $ it holds.
    "text.parse_math": False,
    "font.size": 9.5,
    "font.family": "sans-serif",
    "font.sans-serif": ["Arial", "Liberation Sans", "Helvetica", "DejaVu Sans"],
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#E9ECEF",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "legend.frameon": False,
    "legend.handlelength": 2.4,
    "lines.linewidth": 1.7,
    "svg.fonttype": "none",
    "svg.hashsalt": "sojourn",
    "pdf.fonttype": 42,
}
# No date, so that the same warehouse gives the same file.
_METADATA: dict[str, dict[str, None]] = {
    "svg": dict.fromkeys(("Date", "Creator", "Format", "Type")),
    "pdf": {"CreationDate": None},
    "png": {},
}
FORMATS = tuple(_METADATA)


class NothingToDrawError(Exception):
    """The data leaves a figure empty. The message says why."""


@dataclass(frozen=True)
class Chart:
    name: str
    title: str
    # Fills the figure, and returns its caption.
    draw: Callable[[Figure], str]

    def fill(self, figure: Figure, titled: bool) -> str:
        """Draw on an empty figure, within `styled`, and return the caption."""
        figure.set_size_inches(WIDTH, 3.4)
        figure.set_layout_engine("constrained")
        caption = self.draw(figure)
        if titled:
            figure.suptitle(label(self.title, 90), x=0.005, ha="left", fontsize=12, fontweight="bold")
            figure.set_figheight(figure.get_figheight() + 0.3)
        return caption

    def render(self, format: str, titled: bool = False) -> tuple[bytes, str]:
        """The file's content, and the caption."""
        with styled(), warnings.catch_warnings():
            if format == "svg":  # whose text is set by the viewer, in fonts that matplotlib may lack
                warnings.filterwarnings("ignore", "Glyph .* missing from")
            figure, content = Figure(), io.BytesIO()
            caption = self.fill(figure, titled)
            figure.savefig(content, format=format, dpi=160, metadata=_METADATA[format])
        return content.getvalue(), caption


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS)
        yield


def label(text: str, most: int = 36) -> str:
    """Users' text, short enough to leave the figure its room."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most - 9]}…{text[-8:]}"


def panels(figure: Figure, n: int, most_across: int = 3, shared: bool = True) -> list[Axes]:
    across = 2 if n == 4 else min(n, most_across)
    down = -(-n // across)
    figure.set_figheight(3.4 if down == 1 else 2.3 * down + 0.6)
    grid = figure.subplots(down, across, squeeze=False, sharey=shared).ravel()
    for spare in grid[n:]:
        spare.remove()
    return list(grid[:n])


def line_style(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number], "linestyle": DASHES[number]}


def legend(figure: Figure, handles: Sequence[Any], names: Sequence[str]) -> None:
    names = [label(name) for name in names]
    across = max(1, min(len(names), 125 // (max(map(len, names)) + 9)))
    figure.legend(handles, names, loc="outside lower center", ncols=across)
    figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(names) // across))


def whole_ticks(axes: Axes, most: int = 8) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def with_commas() -> FuncFormatter:
    return FuncFormatter(lambda value, _: f"{value:,.10g}")
