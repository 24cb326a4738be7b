"""Tables for a paper: models side by side, their margins, or the sample described."""

import os
from collections.abc import Sequence
from pathlib import Path

from sojourn.pipelines.present.opening import Source
from sojourn.pipelines.present.results import Model, chosen_models, load_models
from sojourn.pipelines.present.screening import screened
from sojourn.pipelines.present.tables import office, plain
from sojourn.pipelines.present.tables.described import sample_table
from sojourn.pipelines.present.tables.estimated import Look, coefficient_table, margins_table
from sojourn.schemas.errors import StudyError, listing
from sojourn.warehouse.labels import stored_study
from sojourn.warehouse.output import inputs, replacing
from sojourn.warehouse.reading import Warehouse

_WRITERS = {
    ".docx": office.write_word,
    ".tex": plain.write_latex,
    ".html": plain.write_html,
    ".xlsx": office.write_excel,
    ".md": plain.write_markdown,
    ".csv": plain.write_csv,
}


def table(
    warehouse: Source,
    models: Sequence[str],
    output: str | os.PathLike[str],
    *,
    exponentiate: bool = False,
    intervals: bool | None = None,
    margins: bool = False,
    sample: bool = False,
    by: str | None = None,
    stars: bool = True,
    fold: bool = True,
    digits: int | None = None,
) -> list[str]:
    """Write a table as `sojourn table` does, and return the warnings of its models, which the table does not print."""
    path = Path(output).expanduser()
    if (suffix := path.suffix.lower()) not in _WRITERS:
        raise StudyError(f"{path}: the file's name says its format, and must end in one of {listing(_WRITERS)}.")
    if sample and (models or margins or exponentiate):
        raise StudyError("--sample describes the study's people and spells. Give the models a table of their own.")
    if by is not None and not sample:
        raise StudyError("--by goes with --sample. For a model in each group, give each its own `where`.")
    if margins and exponentiate:
        raise StudyError("--exponentiate is for coefficients. Margins are on their own scale already.")
    flat = suffix == ".csv"
    look = Look(exponentiate, exponentiate if intervals is None else intervals, stars, fold, digits or 3, flat)
    with screened(warehouse) as found, replacing(path, inputs(found)) as draft:
        chosen = [] if sample else _chosen(found, [models] if isinstance(models, str) else models)
        if sample:
            if (study := stored_study(found)) is None:
                raise StudyError(f"{found.path}: its study cannot be read. Run it again.")
            made = sample_table(found, study, by, digits or 2, flat)
        else:
            made = margins_table(found, chosen, look) if margins else coefficient_table(chosen, look)
        _WRITERS[suffix](made, draft)
    return [f"{model.name}: {message}" for model in chosen for message in model.messages]


def _chosen(warehouse: Warehouse, names: Sequence[str]) -> list[Model]:
    """With no name, every model that has coefficients."""
    models = load_models(warehouse)
    chosen = chosen_models(warehouse, models, names) or [model for model in models.values() if model.coefficients]
    if not chosen:
        raise StudyError(f"{warehouse.path}: no model has coefficients. --sample describes the people and spells.")
    for model in chosen:
        if model.failed:
            raise StudyError(f"The model {model.name} failed, so it has no estimates: {' '.join(model.messages)}")
    return chosen
