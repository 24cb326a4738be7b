"""A warehouse as one HTML page, and each of its figures as a file."""

import os
from pathlib import Path

from sojourn.pipelines.present.opening import Source
from sojourn.pipelines.present.report.catalogue import all_charts
from sojourn.pipelines.present.report.page import page
from sojourn.pipelines.present.report.style import FORMATS, NothingToDrawError
from sojourn.pipelines.present.report.subject import Subject
from sojourn.pipelines.present.screening import screened
from sojourn.schemas.errors import StudyError, nearest
from sojourn.warehouse.output import inputs, replacing

__all__ = ["figures", "plot", "report"]


def report(warehouse: Source, output: str | os.PathLike[str] | None = None) -> Path:
    """Write the report, by default beside the warehouse, and return its path."""
    with screened(warehouse) as found:
        path = Path(output).expanduser() if output else found.path.with_suffix(".html")
        if path.suffix.lower() not in (".html", ".htm"):
            raise StudyError(f"{path}: the report is a web page, so its name must end in .html.")
        with replacing(path, inputs(found)) as draft:
            draft.write_text(page(Subject(found)), "utf-8")
    return path


def figures(warehouse: Source) -> dict[str, str]:
    """The title of each figure, by its name."""
    with screened(warehouse) as found:
        return {chart.name: chart.title for chart in all_charts(Subject(found))}


def plot(warehouse: Source, name: str, output: str | os.PathLike[str], title: bool = True) -> str:
    """Save one figure as PNG, SVG or PDF, and return its caption."""
    path = Path(output).expanduser()
    format = path.suffix.lower().removeprefix(".")
    if format not in FORMATS:
        raise StudyError(f"{path}: the file's name says its format, and must end in .png, .svg or .pdf.")
    with screened(warehouse) as found, replacing(path, inputs(found)) as draft:
        known = []
        for chart in all_charts(Subject(found)):
            if chart.name == name:
                break
            known.append(chart.name)
        else:
            raise StudyError(f"{found.path}: no figure {name!r}. {nearest(name, known)}")
        try:
            content, caption = chart.render(format, title)
        except NothingToDrawError as reason:
            raise StudyError(f"There is no figure {name!r} to draw. {reason}") from None
        draft.write_bytes(content)
    return caption
