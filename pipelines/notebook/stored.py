"""A published warehouse, with its models as the objects that `fit` returns."""

import json
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from sojourn.models.fitted import conform
from sojourn.models.registry import parse_spec
from sojourn.pipelines.notebook.result import Fit, Shown, cautions, on_screen, warn
from sojourn.pipelines.present import pages
from sojourn.pipelines.present.blocks import Block
from sojourn.pipelines.present.prediction import Stored
from sojourn.pipelines.present.results import load_models
from sojourn.schemas.tables.results import RESULTS
from sojourn.warehouse.reading import Warehouse

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONTEXT = ("raw.labels", "raw.variables", "results.attrition", "results.censoring")


class Results(Shown, Warehouse):
    """A `Warehouse` that also offers its models and figures."""

    def __repr__(self) -> str:
        return Warehouse.__repr__(self)

    @property
    def models(self) -> list[str]:
        return list(load_models(self))

    def model(self, name: str) -> Fit:
        """A stored model. One that failed is refused, with its reason."""
        spec = parse_spec(json.loads(Stored.of(self, name).spec))
        # A warehouse from an earlier release lacks the later tables.
        stored = {table.name for table in self.tables() if table.schema == "results"}
        frames = {table: self.polars(f"FROM results.{table} WHERE model = ?", [name]) for table in stored & {*RESULTS}}
        context = {table: self.polars(table) for table in _CONTEXT}
        context["meta.runs"] = self.polars("FROM meta.runs WHERE run_id = ?", [self.run_id])
        found = Fit(name, spec, {table: conform(name, table, frames.get(table)) for table in RESULTS}, context)
        warn(cautions(found))
        return found

    def plot(self, figure: str) -> "Axes":
        """Draw any of the report's figures, such as "survival" or "exit:fit", and return its first axes."""
        from sojourn.pipelines.present.report.catalogue import all_charts
        from sojourn.pipelines.present.report.subject import Subject

        return on_screen({chart.name: chart for chart in all_charts(Subject(self))}, figure)

    def table_for_paper(self, output: str | os.PathLike[str], *models: str, **options: Any) -> None:
        """Write what `sojourn table` does. `options` are its flags, such as `exponentiate=True`."""
        from sojourn.pipelines.present.tables import table

        warn(table(self, models, output, **options))

    def _blocks(self) -> Iterable[Block]:
        return pages.contents(self, list(load_models(self).values()))


def open(target: str | os.PathLike[str]) -> Results:
    """Open a warehouse to read. `target` is its file, its study's file, or what `run` returned."""
    return Results(target)
