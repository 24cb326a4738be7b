"""The figures that a warehouse offers."""

from collections.abc import Iterator
from functools import partial

from sojourn.pipelines.present.report import fitted, hazards, margins, moves, panel, survival, weights
from sojourn.pipelines.present.report.style import Chart
from sojourn.pipelines.present.report.subject import Subject
from sojourn.pipelines.present.results import Model


def duration_charts(subject: Subject) -> Iterator[Chart]:
    yield from hazards.sample_charts(subject)
    yield from survival.sample_charts(subject)


def families(subject: Subject) -> dict[str, list[Model]]:
    """The models that are shown together, such as a taxonomy's A, B and C, as far as they were fitted."""
    found: dict[str, list[Model]] = {}
    for model in subject.models.values():
        if model.traits.family and not model.failed:
            found.setdefault(model.name.rpartition(".")[0], []).append(model)
    return found


def model_charts(subject: Subject, model: Model) -> Iterator[Chart]:
    if model.failed:
        return
    if "largest_weight" in model.statistics:
        yield Chart(f"{model.name}:weights", f"{model.name}: the weights", partial(weights.spread, subject, model))
    yield from moves.move_charts(subject, model)
    yield from fitted.coefficient_charts(model)
    if model.traits.empirical:
        yield survival.model_chart(subject, model)
    if model.traits.hazards and not model.traits.family and subject.shows_fit:
        yield hazards.fit_chart(subject, model.name, [model])
    yield from fitted.curve_charts(subject, model)
    yield from margins.margin_charts(subject, model)


def all_charts(subject: Subject) -> Iterator[Chart]:
    yield from panel.sample_charts(subject)
    yield from panel.state_charts(subject)
    yield from duration_charts(subject)
    yield from panel.diagnostic_charts(subject)
    for name, models in families(subject).items() if subject.shows_fit else ():
        yield hazards.fit_chart(subject, name, models)
    for model in subject.models.values():
        yield from model_charts(subject, model)
