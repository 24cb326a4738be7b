"""Several models at once: side by side as in Allison's (1985) Tables 2 and 3, or a row each."""

from collections.abc import Iterator, Sequence

from sojourn.pipelines.present.blocks import Block, Grid, Line, width_of
from sojourn.pipelines.present.estimates import FIT, TESTS, messages, runs, statistic_name
from sojourn.pipelines.present.numbers import amount, number, p_value
from sojourn.pipelines.present.results import Coefficient, Model
from sojourn.schemas.errors import listing

_COUNTS = {"n_persons": "people", "n_rows": "rows", "n_events": "events", "n_parameters": "parameters"}


def side_by_side(models: Sequence[Model], fold: bool, width: int | None = None) -> Iterator[Block]:
    """Models that do not fit into `width` characters go into a further table below."""
    fitted = [model for model in models if not model.failed]
    while fitted:
        n = len(fitted)
        if width:
            n = next((k - 1 for k in range(2, n + 1) if width_of(_columns(fitted[:k], fold)) > width), n)
        yield _columns(fitted[:n], fold)
        fitted = fitted[n:]
        yield Line("")
    yield from comparisons(models)
    scales: dict[str, list[str]] = {}
    for model in models:
        if model.ratio and not model.failed:
            scales.setdefault(model.ratio, []).append(model.name)
    if len(scales) > 1:
        described = "; ".join(f"log {ratio} in {listing(names)}" for ratio, names in scales.items())
        yield Line(f"The estimates are on different scales: {described}.", "note")
    yield from likelihood_caution(models)
    said: dict[Line, list[str]] = {}
    for model in models:
        shown = (run[0] for run in runs(model.coefficients, fold) if len(run) == 1)
        noted = [(coefficient.note, coefficient.term) for coefficient in shown if coefficient.note]
        for note in dict.fromkeys(note for note, _ in noted):
            yield Line(f"{model.name}, {listing((term for own, term in noted if own == note), 4)}: {note}", "note")
        for line in messages(model):
            said.setdefault(line, []).append(model.name)
    yield from (Line(f"{listing(names)}: {line.text}", line.role) for line, names in said.items())


def likelihood_caution(models: Sequence[Model]) -> Iterator[Line]:
    """Unless the models plainly have one kind of likelihood on the same rows."""
    keys = ("where", "to", "direction", "hazard", "time", "clock", "strata", "weighted")
    bases = {
        (model.traits.likelihood or model.kind, model.row["n_rows"], *(str(model.spec.get(key)) for key in keys))
        for model in models
        if model.row["deviance"] is not None
    }
    if len(bases) > 1:
        yield Line("Deviance, AIC and BIC do not compare models with different rows or kinds of likelihood.", "note")


def _columns(models: Sequence[Model], fold: bool) -> Grid:
    cells: dict[str, dict[int, list[str]]] = {}
    for at, model in enumerate(models):
        for run in runs(model.coefficients, fold):
            term = run[0].family if len(run) > 1 else run[0].term
            cells.setdefault(model.label(term), {})[at] = _cells(run, model.digits)
    rows = [
        [term, *(cell for at in range(len(models)) for cell in found.get(at, ["", "", ""]))]
        for term, found in cells.items()
    ]
    rows.append([""])
    for key, label in (_COUNTS | FIT | {"variance": "variance"}).items():
        values = [model.row[key] for model in models]
        if any(value is not None for value in values):
            texts = (v if isinstance(v, str) else amount(v) if key in _COUNTS else number(v, 2) for v in values)
            rows.append([label.replace("Log", "log"), *(cell for text in texts for cell in (text, "", ""))])
    header = ["term", *(title for model in models for title in ("estimate", "s.e.", statistic_name(model)))]
    return Grid(header, rows, groups=[("", 1), *((model.name, 3) for model in models)])


def _cells(run: Sequence[Coefficient], digits: int) -> list[str]:
    if len(run) > 1:
        return [f"{len(run):,} terms", "", ""]
    return [number(run[0].estimate, digits), number(run[0].std_error, digits), number(run[0].statistic, 2)]


def comparisons(models: Sequence[Model]) -> Iterator[Block]:
    rows = [
        [model.name, test.against, TESTS[test.test], number(test.chi2, 2), amount(test.df), p_value(test.p_value)]
        for model in models
        for test in model.comparisons
    ]
    if rows:
        yield Grid(["model", "against", "test", "chi-square", "df", "p"], rows, text=(0, 1, 2))


def overview(models: Sequence[Model]) -> Grid:
    """A row for each model."""
    keys = {**_COUNTS, "deviance": "deviance", "aic": "AIC", "bic": "BIC"}
    keys = {key: label for key, label in keys.items() if any(model.row[key] is not None for model in models)}
    rows = []
    for model in models:
        values = [amount(model.row[key]) if key in _COUNTS else number(model.row[key], 1) for key in keys]
        rows.append([model.name, model.description, *(["failed"] if model.failed else values)])
    return Grid(["model", "kind", *keys.values()], rows, text=(0, 1))
