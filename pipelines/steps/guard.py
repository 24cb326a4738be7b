"""The step that holds a run against the last published one, so that a bad delivery does not replace a good one."""

from collections.abc import Iterator
from typing import NamedTuple

from sojourn.pipelines.steps.state import Output, Run
from sojourn.schemas.errors import DataError
from sojourn.warehouse.store.previous import LAST_PUBLISHED

# With no limit in the study, a new delivery that loses more than this share of a table is warned of.
_SUSPECT_LOSS = 0.1
_MOST_LINES = 8
_TABLES = {"persons": "people", "person_wave": "observed waves", "spells": "spells", "person_spell_period": "periods"}
# A table of estimates, what names a row of it, the estimate and its standard error.
_ESTIMATES = (
    ("coefficients", "term", "estimate", "std_error"),
    ("life_table", "concat('survival of ', stratum, ' at ', period)", "survival", "survival_se"),
    ("curves", "concat(quantity, ' of ', profile, ' at ', time)", "estimate", "std_error"),
    ("flows", "concat_ws(' ', quantity, stratum, state, next_state)", "estimate", "std_error"),
)
# The estimates of a model that was edited answer another question.
_SAME_MODELS = f"""SELECT model, new.status, old.n_persons, new.n_persons, old.n_events, new.n_events
FROM results.models AS new JOIN history.models AS old USING (model, spec)
WHERE old.run_id = {LAST_PUBLISHED} AND old.status = 'ok'"""


class Tally(NamedTuple):
    what: str
    old: int
    new: int

    @property
    def change(self) -> float:
        return (self.new - self.old) / max(self.old, 1)

    def __str__(self) -> str:
        return f"{self.what} went from {self.old:,} to {self.new:,} ({self.change:+.1%})"


def compare(run: Run) -> Output:
    [(last,)] = run.con.execute(f"SELECT {LAST_PUBLISHED}").fetchall()
    if last is None or run.reusable.everything:
        return {}
    guard, tables, past = run.study.guard, list(_table_counts(run)), []
    if guard.counts is not None:
        moved = (tally for tally in (*tables, *_model_counts(run)) if abs(tally.change) > guard.counts)
        past += [f"{tally}; [guard] counts allows {guard.counts * 100:g}%" for tally in moved]
    if guard.estimates is not None:
        past += [f"{move}; [guard] estimates allows {guard.estimates:g}" for move in _moves(run, guard.estimates)]
    if len(past) > _MOST_LINES:
        past[_MOST_LINES:] = [f"and {len(past) - _MOST_LINES:,} more"]
    if past and not run.options.accept:
        opening = f"The results have moved too far from run {last}, so nothing was published."
        raise DataError("\n  ".join([opening, *past]) + "\nIf the change is right, run again with --accept.")
    if past:
        return {"warnings": [f"Accepted against run {last}: {line}." for line in past]}
    lost = [str(tally) for tally in tables if tally.change < -_SUSPECT_LOSS]
    if lost and guard.counts is None and _is_new_delivery(run):
        warning = (
            f"The source has changed since run {last}, and {', '.join(lost)}. Is it complete? "
            "[guard] counts refuses such a run."
        )
        run.options.notify(f"Warning: {warning}")  # an unwatched run prints no summary
        return {"warnings": [warning]}
    return {}


def _is_new_delivery(run: Run) -> bool:
    before = run.con.execute(f"SELECT sha256 FROM meta.sources WHERE run_id = {LAST_PUBLISHED}").fetchall()
    return {sha256 for (sha256,) in before} != {file.sha256 for file in run.keys.files}


def _table_counts(run: Run) -> Iterator[Tally]:
    query = f"SELECT table_name, n_rows FROM meta.tables WHERE run_id = {LAST_PUBLISHED} AND schema_name = 'main'"
    before = dict(run.con.execute(query).fetchall())
    for table, what in _TABLES.items():
        if table in before:
            yield Tally(what, before[table], run.rows_of(f"main.{table}") or 0)


def _model_counts(run: Run) -> Iterator[Tally]:
    for model, _, *counts in run.con.execute(f"{_SAME_MODELS} ORDER BY new.rowid").fetchall():
        for what, (old, new) in (("people", counts[:2]), ("events", counts[2:])):
            if old is not None:
                yield Tally(f"{what} in the model {model}", old, new or 0)


def _moves(run: Run, most: float) -> Iterator[str]:
    """Each model's largest move past the limit, in the first of the tables that holds its estimates."""
    for model, status, *_ in run.con.execute(f"{_SAME_MODELS} ORDER BY new.rowid").fetchall():
        if status != "ok":
            yield f"the model {model} was fitted, and now fails"
            continue
        for table, name, estimate, error in _ESTIMATES:
            rows = f"SELECT {name} AS name, {estimate} AS estimate, {error} AS error FROM"
            # A term must keep its estimate, but a curve may be drawn at other times. 1e-9 is the rounding of sums.
            found = run.con.execute(
                f"""SELECT name, old.estimate, new.estimate,
                abs(new.estimate - old.estimate) / old.error - 1e-9 AS moved
                FROM ({rows} history.{table} WHERE model = $1 AND run_id = {LAST_PUBLISHED}) AS old
                {"LEFT" * (table == "coefficients")} JOIN ({rows} results.{table} WHERE model = $1) AS new USING (name)
                WHERE old.estimate IS NOT NULL AND old.error > 0 AND isfinite(old.error)
                ORDER BY moved DESC NULLS FIRST, name LIMIT 1""",
                [model],
            ).fetchall()
            for what, old, new, moved in found:
                if new is None:
                    yield f"{what} in the model {model} was {old:.4g}, and now has no estimate"
                elif moved > most:
                    yield f"{what} in the model {model} went from {old:.4g} to {new:.4g} ({moved:.2f} standard errors)"
            if found:
                break
