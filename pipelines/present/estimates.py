"""One model: what it was fitted to, its estimates, its tests and its warnings."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import groupby

from sojourn.pipelines.present.blocks import Block, Grid, Line
from sojourn.pipelines.present.numbers import amount, counted, interval, number, p_value
from sojourn.pipelines.present.results import Coefficient, Model, NestedTest
from sojourn.schemas.errors import listing
from sojourn.schemas.sql import literal
from sojourn.warehouse.reading import Warehouse

# A longer run of one factor's dummies is folded into a line.
FOLD = 6
BRIEF_ROWS = 16

_LEFT_OUT = {
    "n_dropped": "with a missing covariate",
    "n_left_censored": "left-censored",
    "n_absorbing": "in absorbing states",
    "n_zero_weight": "of weight 0",
    "n_zero_length": "with no time at risk",
    "n_after_gap": "after a gap",
    "n_no_chance": "with no attrition weight",
    "n_last_waves": "at a person's last wave",
    "n_left_absorbing": "that leave an absorbing state",
}
ERRORS = {
    "model": "model-based errors",
    "cluster": "errors clustered by person",
    "design": "design-based errors",
    "replicate": "replicate-weight errors",
    "bootstrap": "bootstrap errors",
}
FIT = {"log_likelihood": "Log-likelihood", "deviance": "deviance", "aic": "AIC", "bic": "BIC"}
TESTS = {"wald": "Wald", "likelihood_ratio": "likelihood ratio"}
_HEADLINES = ("median", "mean", "log_rank_p_value", "proportionality_p_value")
_STATISTIC = re.compile(r"([^\[]*)(?:\[(.*)\])?", re.DOTALL)


def brief(model: Model) -> Iterator[Block]:
    """A model in a few lines, for the end of a run."""
    yield Line(f"{model.name}: {model.description}", "heading")
    if not model.failed:
        yield Line(f"{_size(model)}{_left_out(model)}", "note")
        yield from coefficients(model, fold=True, most=BRIEF_ROWS, full=False)
        yield from _beside(model, BRIEF_ROWS)
        yield from _statistics(model, 8, _HEADLINES)
        yield from _tests(model)
    yield from messages(model)


def details(model: Model, fold: bool = False, most: int | None = None) -> Iterator[Block]:
    """All that is stored of a model but its curves, under a heading that the caller gives."""
    yield from (Line(f"{key}: {model.spec[key]}", "code") for key in ("formula", "where") if key in model.spec)
    if not model.failed:
        yield Line(f"{_size(model)}{_left_out(model)}", "note")
    yield from messages(model)
    yield from coefficients(model, fold, most)
    yield from _beside(model, most)
    fit = [(label, model.row[key]) for key, label in FIT.items() if model.row[key] is not None]
    if fit:
        yield Line(f"{', '.join(f'{label} {number(value, 2)}' for label, value in fit)}.")
    yield from _tests(model)
    yield from _statistics(model, most)


def messages(model: Model) -> Iterator[Line]:
    if model.failed:
        yield Line(" ".join(model.messages), "error")
        return
    yield from (Line(message, "warning") for message in model.messages[:8])
    if len(model.messages) > 8:
        yield Line(f"{len(model.messages) - 8:,} more warnings are in results.models.message.", "note")


def runs(terms: Sequence[Coefficient], fold: bool, always: Sequence[str] = ()) -> Iterator[list[Coefficient]]:
    """Each term alone, but for long runs of one factor's dummies, which stay together.

    So do the dummies of a factor in `always`, however few.
    """
    for _, group in groupby(terms, key=lambda coefficient: coefficient.family):
        run = list(group)
        long = len(run) > FOLD or run[0].family.endswith(tuple(always))
        yield from [run] if fold and long else ([coefficient] for coefficient in run)


def coefficients(model: Model, fold: bool, most: int | None = None, full: bool = True) -> Iterator[Block]:
    if not model.coefficients:
        return
    ratio = model.ratio if any(map(model.is_effect, model.coefficients)) else None
    tested = any(coefficient.p_value is not None for coefficient in model.coefficients)
    header = ["term", "estimate", "std. error", "95% interval"]
    header += [statistic_name(model)] * (tested and full) + ["p"] * tested + ([ratio] if ratio else [])
    grouped = list(runs(model.coefficients, fold))
    notes: dict[str, int] = {}
    rows = []
    for run in grouped[:most]:
        one = run[0]
        if len(run) > 1:
            rows.append([model.label(one.family), _folded(run)])
            continue
        mark = f" ({notes.setdefault(one.note, len(notes) + 1)})" if one.note else ""
        row = [model.label(one.term) + mark, number(one.estimate, model.digits), number(one.std_error, model.digits)]
        row.append(interval(one.conf_low, one.conf_high, model.digits))
        row += [number(one.statistic, 2)] * (tested and full) + [p_value(one.p_value)] * tested
        if ratio:
            row.append(number(exponential(one.estimate)) if model.is_effect(one) else "")
        rows.append(row)
    yield Grid(header, rows) if any(len(row) > 2 for row in rows) else Grid(["term", "estimates"], rows, (0, 1))
    if rest := sum(map(len, grouped[len(rows) :])):
        yield Line(f"{counted(rest, 'more term')} in results.coefficients.", "note")
    yield from (Line(f"({mark}) {note}", "note") for note, mark in notes.items())


def _beside(model: Model, most: int | None) -> Iterator[Block]:
    """A model's estimates beside those of the usual shortcuts, if it stored any."""
    beside = model.traits.beside
    names = beside.columns if beside else {}
    terms = [one for one in model.coefficients if any(f"{name}[{one.term}]" in model.statistics for name in names)]
    if not (beside and terms):
        return
    rows = []
    for one in terms[:most]:
        values = [one.estimate, *(model.statistics.get(f"{name}[{one.term}]") for name in names)]
        rows.append([model.label(one.term), *(number(value, model.digits) for value in values)])
    yield Line(beside.note, "note")
    yield Grid(["term", "estimate", *names.values()], rows)
    if rest := len(terms) - len(rows):
        yield Line(f"{counted(rest, 'more term')} in results.statistics.", "note")


def statistic_name(model: Model) -> str:
    return "z" if model.row["df"] is None else "t"


def exponential(value: float | None) -> float | None:
    return None if value is None or value > 700 else math.exp(value)


def life_table(warehouse: Warehouse, model: Model, most: int | None) -> Iterator[Block]:
    where = f"FROM results.life_table WHERE model = {literal(model.name)}"
    total, strata = warehouse.rows(f"SELECT count(*), count(DISTINCT stratum) {where}")[0]
    if not total:
        return
    found = warehouse.rows(
        f"""SELECT stratum, period, at_risk, events, censored, hazard, hazard_se, survival, survival_se,
        survival_low, survival_high {where} ORDER BY rowid LIMIT {most or total}"""
    )
    header = [
        "stratum",
        "period",
        "at risk",
        "events",
        "censored",
        "hazard",
        "s.e.",
        "survival",
        "s.e.",
        "95% interval",
    ]
    rows = [
        [model.stratum(row[0]), *map(amount, row[1:5]), *(number(v, 4) for v in row[5:9]), interval(*row[9:])]
        for row in found
    ]
    yield Grid(header, rows) if strata > 1 else Grid(header[1:], [row[1:] for row in rows], text=())
    if total > len(rows):
        yield Line(f"{counted(total - len(rows), 'more row')} in results.life_table.", "note")


def _folded(run: Sequence[Coefficient]) -> str:
    known = [coefficient.estimate for coefficient in run if coefficient.estimate is not None]
    span = f", from {number(min(known))} to {number(max(known))}" if known else ""
    lacking = f"; {len(run) - len(known):,} with no estimate" if len(known) < len(run) else ""
    return f"{len(run):,} terms{span}{lacking}"


def _size(model: Model) -> str:
    row = model.row
    units = (("n_persons", "person", "people"), ("n_rows", "row", None), ("n_events", "event", None))
    size = ", ".join(counted(row[key], one, many) for key, one, many in units if row[key] is not None)
    errors = f"; {ERRORS.get(row['variance'], row['variance'])}" if row["variance"] else ""
    df = "" if row["df"] is None else f", {amount(row['df'])} df"
    return f"{size}{errors}{df}."


def _left_out(model: Model) -> str:
    counts = {"n_dropped": model.row["n_dropped"], **model.statistics}
    parts = [
        f"{amount(counts[key])} {why}"
        for key, why in (_LEFT_OUT | dict(model.traits.left_out)).items()
        if counts.get(key)
    ]
    return f" Rows left out: {', '.join(parts)}." if parts else ""


def _test_result(test: NestedTest) -> str:
    p = p_value(test.p_value)
    relation = f"< {p[1:]}" if p.startswith("<") else f"= {p}"
    return f"{TESTS.get(test.test, test.test)} chi-square {number(test.chi2, 2)} on {test.df} df, p {relation}"


def _tests(model: Model) -> Iterator[Line]:
    for against in dict.fromkeys(test.against for test in model.comparisons):
        results = (_test_result(test) for test in model.comparisons if test.against == against)
        yield Line(f"Against {against}: {'; '.join(results)}.")


def _statistics(model: Model, most: int | None, only: Sequence[str] | None = None) -> Iterator[Block]:
    """A statistic's `_se`, `_low` and `_high` share its row."""
    values: dict[tuple[str, str], float | None] = {}
    for full_name, value in model.statistics.items():
        if full_name not in _LEFT_OUT and full_name not in model.traits.left_out:
            found = _STATISTIC.fullmatch(full_name)
            values[(found[1], found[2] or "") if found else (full_name, "")] = value
    parts = {(name + part, of) for name, of in values for part in ("_se", "_low", "_high")}
    beside = model.traits.beside.columns if model.traits.beside else {}
    keys = [key for key in values if key not in parts and key[0] not in beside]
    keys = [key for key in keys if only is None or key[0] in only]
    order = {name: at for at, name in enumerate(dict.fromkeys(name for name, _ in keys))}
    keys.sort(key=lambda key: order[key[0]])
    rows = []
    for name, of in keys[:most]:
        value, error, low, high = (values.get((name + part, of)) for part in ("", "_se", "_low", "_high"))
        rows.append(
            [
                name.replace("_", " "),
                model.stratum(of),
                p_value(value) if name.endswith("p_value") else amount(value),
                "" if error is None else number(error),
                "" if low is None and high is None else interval(low, high),
            ]
        )
    if not rows:
        return
    header = ["statistic", "of", "value", "std. error", "95% interval"]
    used = [column for column in range(len(header)) if any(row[column] for row in rows)]
    yield Grid([header[i] for i in used], [[row[i] for i in used] for row in rows], (0, 1) if 1 in used else (0,))
    if rest := keys[len(rows) :]:
        names = listing(dict.fromkeys(name for name, _ in rest), 3)
        yield Line(f"{len(rest):,} more in results.statistics: {names}.", "note")
