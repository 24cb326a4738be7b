"""Models side by side: their coefficients or their margins."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from string import ascii_lowercase

from sojourn.pipelines.present.comparison import likelihood_caution
from sojourn.pipelines.present.estimates import exponential, runs
from sojourn.pipelines.present.numbers import amount
from sojourn.pipelines.present.results import Coefficient, Model
from sojourn.pipelines.present.tables.paper import Cell, PaperTable, TableRow, figure
from sojourn.schemas.errors import StudyError, listing
from sojourn.warehouse.reading import Warehouse

_STARS = {0.001: "***", 0.01: "**", 0.05: "*"}
_COUNTS = {"n_persons": "People", "n_rows": "Observations", "n_events": "Events"}
_FIT = {"log_likelihood": "Log-likelihood", "aic": "AIC", "bic": "BIC"}
_VARIANCES = {"model": "Model-based", "cluster": "Clustered", "design": "Design-based", "replicate": "Replicates"}
# Dummies for the baseline hazard, which a paper folds into a line however few they are.
_CLOCKS = ("C(period)", "C(interval)")
# A model with more destinations or moves than this has them in rows.
_MOST_EQUATIONS = 6
_PARAMETERS = {"": "Rate", "C(period)": "Period", "log_shape": "Log shape", "frailty_sd": "Frailty (s.d.)"}
_FLAT = ("estimate", "std_error", "conf_low", "conf_high", "p_value")


@dataclass(frozen=True)
class Look:
    exponentiate: bool = False
    intervals: bool = False
    stars: bool = True
    fold: bool = True
    digits: int = 3
    # A column for each number, and no marks: for a file that programs read.
    flat: bool = False


@dataclass
class _Equation:
    """One column. Its entries are keyed by their section and their row's label; text stands for folded dummies."""

    model: Model
    title: str = ""
    entries: dict[tuple[str, str], Coefficient | str] = field(default_factory=dict)


def coefficient_table(models: Sequence[Model], look: Look) -> PaperTable:
    if bare := [model.name for model in models if not model.coefficients]:
        raise StudyError(f"{listing(bare)} has no coefficients. `sojourn pull` writes life tables and curves.")
    if look.exponentiate and (plain := [model.name for model in models if model.ratio is None]):
        raise StudyError(f"--exponentiate: the exponential of an estimate of {listing(plain)} is no ratio.")
    scales: dict[str, list[str]] = {}
    for model in models:
        scale = f"{'' if look.exponentiate else 'log '}{model.ratio}s" if model.ratio else "estimates"
        scales.setdefault(f"rates and {scale}" if model.traits.rates and model.ratio else scale, []).append(model.name)
    what = "; ".join(f"{scale} ({listing(names)})" if len(scales) > 1 else scale for scale, names in scales.items())
    return _laid_out([column for model in models for column in _equations(model, look)], look, what, fit=True)


def margins_table(warehouse: Warehouse, models: Sequence[Model], look: Look) -> PaperTable:
    """Curves are left to the figures. An incidence is shown where the restricted means end."""
    stored = any(table.label == "results.margins" for table in warehouse.tables())
    columns: dict[tuple[str, str], _Equation] = {}
    for model in models:
        query = """SELECT variable, level, outcome, quantity, time, estimate, std_error, conf_low, conf_high
            FROM results.margins WHERE model = $1 AND (time ISNULL OR quantity LIKE 'restricted_mean%'
            OR quantity LIKE 'incidence%' AND time = (
                SELECT max(time) FROM results.margins WHERE model = $1 AND quantity = 'restricted_mean'
            )) ORDER BY rowid"""
        if not (found := warehouse.rows(query, [model.name]) if stored else []):
            raise StudyError(f"--margins: {model.name} has none. Ask for them under [models.{model.name}.margins].")
        for variable, level, outcome, quantity, time, estimate, error, low, high in found:
            section = "Average slope of the hazard" if quantity == "slope" else quantity.replace("_", " ").capitalize()
            section += "" if time is None else f", up to {amount(time)}"
            label = model.names.variable(variable)
            label += "" if level is None else f": {model.names.level(variable, level)}"
            column = columns.setdefault((model.name, outcome or ""), _Equation(model, model.equation(outcome or "")))
            column.entries[section, label] = Coefficient(label, estimate, error, None, None, low, high, None)
    what = "averages over the fitted sample, and differences from each variable's first level"
    return _laid_out(list(columns.values()), look, what, fit=False)


def _equations(model: Model, look: Look) -> list[_Equation]:
    prefixes = {model.parts(one.term)[0] for one in model.coefficients} - {""}
    columns: dict[str, _Equation] = {}
    for run in runs(model.coefficients, look.fold, _CLOCKS):
        prefix, term = model.parts(run[0].family if len(run) > 1 else run[0].term)
        label = _PARAMETERS.get(term) or model.names.worded(term)
        label = f"{label} dummies" if len(run) > 1 else label
        title = model.equation(prefix).replace("->", " to ")
        section, title = (title, "") if len(prefixes) > _MOST_EQUATIONS else ("", title)
        # A term that no equation owns, such as a shape, stands in the first.
        column = next(iter(columns.values())) if columns and not title else None
        column = column or columns.setdefault(title, _Equation(model, title))
        while (section, label) in column.entries:
            label += "\N{PRIME}"
        column.entries[section, label] = "Yes" if len(run) > 1 else _scaled(model, run[0], look)
    return list(columns.values())


def _scaled(model: Model, one: Coefficient, look: Look) -> Coefficient:
    if not look.exponentiate or one.estimate is None:
        return one
    if not model.is_logarithm(one):
        return one._replace(note=one.note or "not exponentiated")
    ratio, low, high = map(exponential, (one.estimate, one.conf_low, one.conf_high))
    error = None if ratio is None or one.std_error is None else ratio * one.std_error
    return one._replace(estimate=ratio, std_error=error, conf_low=low, conf_high=high)


def _laid_out(columns: Sequence[_Equation], look: Look, what: str, fit: bool) -> PaperTable:
    models = list({column.model.name: column.model for column in columns}.values())
    spans = [sum(column.model is model for column in columns) for model in models]
    table = PaperTable([column.title or column.model.name for column in columns])
    if look.flat:
        table.header = _FLAT * len(columns)
        table.groups = [(f"{column.model.name} {column.title}".strip(), len(_FLAT)) for column in columns]
    elif len(columns) > len(models):
        table.header = [column.title for column in columns]
        table.groups = [(model.name, span) for model, span in zip(models, spans, strict=True)]
    entries = [entry for column in columns for entry in column.entries.values() if isinstance(entry, Coefficient)]
    notes = dict(zip(dict.fromkeys(entry.note for entry in entries if entry.note), ascii_lowercase, strict=False))
    table.rows += _body(columns, look, notes)
    for at, (label, cells) in enumerate(_feet(models, fit)):
        widths = [span * (len(_FLAT) if look.flat else 1) for span in spans]
        spread = [one for cell, width in zip(cells, widths, strict=True) for one in (cell, *[Cell()] * (width - 1))]
        table.rows.append(TableRow(label, spread, "plain" if at else "ruled"))
    under = "95% intervals in brackets" if look.intervals else "standard errors in parentheses"
    table.notes.append(f"{what[0].upper()}{what[1:]}, with {under}.")
    if look.stars and any(entry.p_value is not None for entry in entries):
        table.notes.append(
            "; ".join(
                f"{stars} p < {level}".replace(" ", "\N{NO-BREAK SPACE}") for level, stars in reversed(_STARS.items())
            )
            + "."
        )
    table.notes += [f"({letter}) {note[0].upper()}{note[1:].removesuffix('.')}." for note, letter in notes.items()]
    table.notes += [line.text for line in likelihood_caution(models) if fit]
    return table


def _body(columns: Sequence[_Equation], look: Look, notes: dict[str, str]) -> Iterator[TableRow]:
    keys = list(dict.fromkeys(key for column in columns for key in column.entries))
    keys.sort(key=lambda key: any(isinstance(column.entries.get(key), str) for column in columns))
    for section in dict.fromkeys(section for section, _ in keys):
        if section and not look.flat:
            yield TableRow(section, role="heading")
        for label in (label for own, label in keys if own == section):
            cells = [_cells(column.entries.get((section, label), ""), look, notes) for column in columns]
            if look.flat:
                yield TableRow(f"{section}, {label}" if section else label, [cell for own in cells for cell in own])
                continue
            yield TableRow(label, [own[0] for own in cells], "inner" if section else "plain")
            if any(own[1].text for own in cells):
                yield TableRow("", [own[1] for own in cells])


def _cells(entry: Coefficient | str, look: Look, notes: dict[str, str]) -> list[Cell]:
    """The estimate and what stands under it, or each number of `_FLAT`."""
    if isinstance(entry, str):
        return [Cell(entry), *[Cell()] * (len(_FLAT) - 1 if look.flat else 1)]
    if look.flat:
        return [Cell.of(getattr(entry, name), look.digits) for name in _FLAT]
    tested = look.stars and entry.p_value is not None
    stars = next((stars for level, stars in _STARS.items() if tested and (entry.p_value or 0) < level), "")
    estimate = Cell.of(entry.estimate, look.digits, stars + notes.get(entry.note or "", ""))
    if look.intervals and entry.conf_low is not None and entry.conf_high is not None:
        return [estimate, Cell(f"[{figure(entry.conf_low, look.digits)}, {figure(entry.conf_high, look.digits)}]")]
    known = entry.std_error is not None and not look.intervals
    return [estimate, Cell.of(entry.std_error, look.digits, form="({})") if known else Cell()]


def _feet(models: Sequence[Model], fit: bool) -> Iterator[tuple[str, list[Cell]]]:
    for key, label in (_COUNTS | _FIT if fit else _COUNTS).items():
        if any(model.row[key] is not None for model in models):
            # It stands under a model's first destination, and is not that one's alone.
            label += ", of all kinds" * (key == "n_events" and any(model.traits.prefix for model in models))
            yield label, [Cell.of(model.row[key], 0 if key in _COUNTS else 1) for model in models]
    if len(set(kinds := [model.description.partition(", to ")[0] for model in models])) > 1:
        yield "Model", [Cell(kind.capitalize()) for kind in kinds]
    variances = (str(model.row["variance"]) for model in models)
    yield "Variance", [Cell(_VARIANCES.get(variance, variance.capitalize())) for variance in variances]
