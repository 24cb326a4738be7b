"""The report, section by section."""

import json
from collections.abc import Callable, Iterator
from importlib.resources import files

from sojourn.pipelines.present import comparison, estimates, sample
from sojourn.pipelines.present.blocks import Block, Grid, Line
from sojourn.pipelines.present.margins import margin_tables
from sojourn.pipelines.present.numbers import amount, counted, percent
from sojourn.pipelines.present.report import catalogue, hazards, panel
from sojourn.pipelines.present.report.analysis import own_tables
from sojourn.pipelines.present.report.markup import Html, blocks, figure, folded, tag, text, verbatim
from sojourn.pipelines.present.report.subject import Subject
from sojourn.pipelines.present.results import Model
from sojourn.pipelines.present.states import state_tables
from sojourn.schemas.study.analysis import ANALYSIS

# Bounds on the page's size and on the time to draw it: a thousand states can mean a thousand models.
_DRAWN, _DESCRIBED, _ROWS = 20, 100, 150
# The page loads nothing and runs nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(subject: Subject) -> str:
    makers: dict[str, Callable[[Subject], Iterator[Html]]] = {
        "Sample": _sample,
        "States": lambda subject: map(figure, panel.state_charts(subject)),
        "Durations": lambda subject: map(figure, catalogue.duration_charts(subject)),
        "Models": _models,
        "Analysis": own_tables,
        "Diagnostics": _diagnostics,
        "Study": _study,
    }
    sections = {title: parts for title, make in makers.items() if (parts := list(make(subject)))}
    name = subject.run.row["study"]
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        Html('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", text(f"{name}: event-history report")),
        tag("style", Html(files(__package__).joinpath("report.css").read_text("utf-8"))),
    )
    links = tag("nav", *(tag("a", text(title), href=f"#{title.lower()}") for title in sections))
    main = (tag("section", tag("h2", text(title)), *parts, id=title.lower()) for title, parts in sections.items())
    return (
        f"<!DOCTYPE html>\n{tag('html', head, tag('body', _header(subject), links, tag('main', *main)), lang='en')}\n"
    )


def _header(subject: Subject) -> Html:
    run = subject.run
    numbers = {
        "people": run.sizes.get("persons"),
        "waves": run.sizes.get("results.attrition"),
        "states": len(subject.all_states) if len(subject.all_states) > 1 else 0,
        "spells": run.sizes.get("spells"),
        "periods at risk": run.sizes.get("person_spell_period"),
    }
    cards = {what: f"{n:,}" for what, n in numbers.items() if n}
    if subject.has("spells") and not subject.min_cell:
        censored = sum(count.n for count in run.step("spells") if count.category == "censored")
        cards["right-censored"] = percent(censored, run.sizes["spells"])
    failed = [model.name for model in subject.models.values() if model.failed]
    notices = [Line(warning, "warning") for warning in run.warnings]
    if subject.min_cell:
        notices.append(Line(f"Figures that rest on fewer than {subject.min_cell} people are left out.", "note"))
    if failed:
        notices.append(Line(f"{len(failed):,} of {counted(len(subject.models), 'model')}. See Models.", "error"))
    return tag(
        "header",
        tag("p", text("Event-history report"), class_="kicker"),
        tag("h1", text(run.row["study"])),
        tag("p", text(f"Run {run.row['run_id']}, {run.row['started_at']:%d %B %Y, %H:%M} UTC"), class_="note"),
        tag("dl", *(tag("div", tag("dt", text(what)), tag("dd", text(n))) for what, n in cards.items())),
        blocks(notices),
    )


def _sample(subject: Subject) -> Iterator[Html]:
    yield from map(figure, panel.sample_charts(subject))
    if subject.run.counts:
        yield folded("Every row, person and spell accounted for", blocks([sample.accounting(subject.run)]))


def _models(subject: Subject) -> Iterator[Html]:
    models = list(subject.models.values())
    if not models:
        return
    shown = models[:_DESCRIBED]
    yield blocks([comparison.overview(shown), *comparison.likelihood_caution(shown), *comparison.comparisons(shown)])
    if len(models) > _DRAWN:
        rest = f" Past the first {_DESCRIBED}, `sojourn show` gives the tables." * (len(models) > _DESCRIBED)
        yield blocks([Line(f"The first {_DRAWN} models have figures here; `sojourn plot` draws any.{rest}", "note")])
    families = catalogue.families(subject)
    for at, model in enumerate(shown):
        family = model.name.rpartition(".")[0]
        if not model.traits.family or model.failed:
            yield _model(subject, model, drawn=at < _DRAWN)
        elif model is families[family][0]:
            yield _family(subject, family, families[family], drawn=at < _DRAWN)


def _heading(name: str, about: str) -> Html:
    return tag("h3", text(name), tag("small", text(about)))


def _model(subject: Subject, model: Model, drawn: bool) -> Html:
    parts = [_heading(model.name, model.description), *_tables(subject, model)]
    if drawn:
        parts += [figure(chart, f"{model.name}: ") for chart in catalogue.model_charts(subject, model)]
    return tag("article", *parts)


def _tables(subject: Subject, model: Model) -> Iterator[Html]:
    yield blocks(estimates.details(model, fold=True, most=30))
    n_terms = len(model.coefficients)
    if n_terms > min(len(list(estimates.runs(model.coefficients, fold=True))), 30):
        title = f"All {n_terms:,} terms" if n_terms <= _ROWS else f"The first {_ROWS} terms"
        yield folded(title, blocks(estimates.coefficients(model, fold=False, most=_ROWS)))
    if table := list(estimates.life_table(subject.warehouse, model, _ROWS)):
        yield folded("The life table", blocks(table))
    if table := list(state_tables(subject.warehouse, model, _ROWS)):
        short = sum(len(block.rows) for block in table if isinstance(block, Grid)) <= 40
        yield blocks(table) if short else folded("The estimates by state", blocks(table))
    yield blocks(margin_tables(subject.warehouse, model, _ROWS))


def _family(subject: Subject, name: str, models: list[Model], drawn: bool) -> Html:
    about = models[0].traits.family or ""
    parts = [_heading(name, models[0].description), blocks([Line(about), *comparison.comparisons(models)])]
    if drawn and subject.shows_fit:
        parts.append(figure(hazards.fit_chart(subject, name, models), f"{name}: "))
    parts += [folded(f"{model.name} in full", *_tables(subject, model)) for model in models]
    return tag("article", *parts)


def _diagnostics(subject: Subject) -> Iterator[Html]:
    yield from map(figure, panel.diagnostic_charts(subject))
    if subject.has("results.censoring"):
        yield tag("div", text("Censoring and thin risk sets"), class_="title")
        yield blocks(_censoring(subject))
    if subject.has("results.seams"):
        yield tag("div", text("Seams between interviews"), class_="title")
        yield blocks(_seams(subject))
    checks = subject.rows(
        f"SELECT table_name, name, passed FROM meta.checks WHERE run_id = {subject.run.row['run_id']} "
        f"AND table_name <> '{ANALYSIS}'"
    )
    if checks:
        grid = Grid(
            ["table", "rule", "result"], [[*row, "kept" if kept else "broken"] for *row, kept in checks], (0, 1, 2)
        )
        yield folded(f"{sum(row[2] for row in checks)} of {len(checks)} validations passed", blocks([grid]))


def _censoring(subject: Subject) -> Iterator[Block]:
    found = subject.rows(
        """SELECT state, spells, left_censored, right_censored, first_thin FROM results.censoring
        LEFT JOIN (SELECT state, min(period) AS first_thin FROM results.risk_sets WHERE flag NOTNULL GROUP BY 1)
        USING (state) ORDER BY spells DESC, state"""
    )
    rows = [
        [
            subject.state_name(state),
            amount(n),
            *(amount(k) if k is None else f"{k:,} ({percent(k, n)})" for k in (left, right)),
            amount(thin),
        ]
        for state, n, left, right, thin in found[:30]
    ]
    yield Grid(["state", "spells", "left-censored", "right-censored", "first period with under 10 at risk"], rows)
    if len(found) > len(rows):
        yield Line(f"{counted(len(found) - len(rows), 'more state')} in results.censoring.", "note")


def _seams(subject: Subject) -> Iterator[Block]:
    found = subject.rows(
        """SELECT state, seam_periods, seam_events, within_periods, within_events, seam_ratio FROM results.seams
        ORDER BY seam_periods DESC, state LIMIT 30"""
    )
    header = ["state", "periods at seams", "events", "periods within", "events", "seam ratio"]
    yield Grid(header, [[subject.state_name(state), *map(amount, values)] for state, *values in found])
    yield Line("A ratio well above 1 says that people date their changes to the start of an interview's span.", "note")


def _study(subject: Subject) -> Iterator[Html]:
    run = subject.run.row
    yield verbatim(run["study_text"])
    sources = subject.rows(f"SELECT path, n_rows, n_bytes, sha256 FROM meta.sources WHERE run_id = {run['run_id']}")
    rows = [[path, amount(n), amount(size), digest[:16]] for path, n, size, digest in sources[:_ROWS]]
    versions = ", ".join(f"{name} {version}" for name, version in json.loads(run["versions"] or "{}").items())
    if rows:
        yield blocks([Grid(["source", "rows", "bytes", "SHA-256 begins"], rows, (0, 3))])
    yield blocks([Line(f"Made with {versions}.", "note")])
