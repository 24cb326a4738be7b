"""A fitted model that prints and plots itself."""

import io
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import polars as pl

from sojourn.models.bare import as_polars
from sojourn.models.fitted import Fitted
from sojourn.pipelines.notebook.detached import Detached
from sojourn.pipelines.present import pages
from sojourn.pipelines.present.blocks import Block, print_blocks
from sojourn.pipelines.present.results import load_models
from sojourn.schemas.errors import SojournWarning, StudyError, nearest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from sojourn.pipelines.present.report.style import Chart

# A notebook's cell should not scroll for pages.
_ROWS = 40


class Shown:
    """Blocks, as text in a terminal and as HTML in a notebook."""

    def _blocks(self) -> Iterable[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        from rich.console import Console

        text = io.StringIO()
        print_blocks(self._blocks(), Console(file=text, width=120, force_jupyter=False, force_terminal=False))
        return text.getvalue().rstrip()

    def _repr_html_(self) -> str:
        from sojourn.pipelines.present.report.markup import fragment

        return fragment(self._blocks())


@dataclass(frozen=True, repr=False)
class Fit(Shown, Fitted):
    """One model, with its rows of each result table as Polars frames. It needs no open warehouse."""

    # Small tables, by qualified name, that say what its states, waves and covariates are called.
    context: Mapping[str, pl.DataFrame] = field(default_factory=dict)

    def predict(self, frame: Any) -> pl.DataFrame:
        """The rows of a Polars, pandas or Arrow frame, with the model's predictions beside them."""
        return super().predict(as_polars(frame))

    @property
    def figures(self) -> list[str]:
        """The names that `plot` takes."""
        with self._detached() as warehouse:
            return list(self._charts(warehouse))

    def plot(self, figure: str | None = None) -> "Axes":
        """Draw one of `figures`, by default the first, on a new pyplot figure, and return its first axes."""
        with self._detached() as warehouse:
            charts = self._charts(warehouse)
            if not charts:
                raise StudyError("This model has nothing to draw. A covariate, or `profiles`, would give it a figure.")
            return on_screen(charts, figure or next(iter(charts)))

    def _charts(self, warehouse: Detached) -> dict[str, "Chart"]:
        from sojourn.pipelines.present.report.catalogue import model_charts
        from sojourn.pipelines.present.report.subject import Subject

        subject = Subject(warehouse)
        return {chart.name.rpartition(":")[2]: chart for chart in model_charts(subject, subject.models[self.name])}

    def _blocks(self) -> Iterator[Block]:
        with self._detached() as warehouse:
            yield from pages.one_model(warehouse, load_models(warehouse)[self.name], _ROWS, fold=True)

    def _detached(self) -> Detached:
        return Detached({**self.context, **{f"results.{name}": frame for name, frame in self.tables.items()}})


def on_screen(charts: Mapping[str, "Chart"], name: str) -> "Axes":
    from matplotlib import pyplot

    from sojourn.pipelines.present.report.style import NothingToDrawError, styled

    if name not in charts:
        raise StudyError(f"There is no figure {name!r}. {nearest(name, charts)}")
    figure = pyplot.figure()
    try:
        with styled():
            charts[name].fill(figure, titled=False)
            figure.draw_without_rendering()  # makes the ticks, which would take the caller's style later
    except NothingToDrawError as reason:
        pyplot.close(figure)
        raise StudyError(f"There is no figure {name!r} to draw. {reason}") from None
    return figure.axes[0]


def warn(messages: Iterable[str]) -> None:
    """At the line that called the caller."""
    for message in messages:
        warnings.warn(message, SojournWarning, stacklevel=3)


def cautions(model: Fitted) -> list[str]:
    return str(model.summary["message"] or "").splitlines()
