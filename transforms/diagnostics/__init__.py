"""Panel diagnostics: what a survey's way of asking has done to the spells."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import duckdb
import polars as pl
import polars.selectors as cs

from sojourn.schemas.derived import Derived
from sojourn.schemas.limits import MAX_PERIODS_PER_SPELL
from sojourn.schemas.outline import Outline
from sojourn.schemas.sql import identifier
from sojourn.schemas.study import Study
from sojourn.schemas.tables.derived import ATTRITION, DERIVED_TABLES
from sojourn.schemas.tables.diagnostics import DIAGNOSTICS
from sojourn.schemas.tables.storage import stored_table, unsorted_view
from sojourn.schemas.tables.validation import check_frame, polars_schema
from sojourn.transforms.diagnostics.cautions import THIN, cautions
from sojourn.transforms.diagnostics.misreports import STEPS, misreports
from sojourn.transforms.queries import queries
from sojourn.transforms.staging.prepare import keeping_order

_N = pl.col("n")
# The columns that add up over shards of persons, where they are not just `n`. The others name the cell.
_SUMS = {
    "waves": cs.by_name("n", "weight"),
    "spans": cs.by_name("n", "n_waves"),
    "returns": cs.by_name("returned"),
    "censoring": ~cs.by_name("state"),
}

# A query's cells in each shard.
InShards = Callable[[str], Iterable[pl.DataFrame]]


@dataclass(frozen=True)
class Diagnosed:
    # A frame for each of DIAGNOSTICS, empty where it does not apply.
    tables: dict[str, pl.DataFrame]
    warnings: list[str]


def diagnose(
    con: duckdb.DuckDBPyConnection, study: Study, derived: Derived, shards: InShards | None = None
) -> Diagnosed:
    outline, fetch = derived.outline, partial(_fetch, con, shards)
    has_seam = study.panel is not None and study.panel.seam_every is not None
    shares = (pl.col("left_censored", "right_censored") / pl.col("spells")).name.suffix("_share")
    found = {"censoring": fetch("censoring").with_columns(shares)}
    if outline.is_panel:
        waves = fetch("waves", weight="NULL::DOUBLE" if study.design.weight is None else "weight")
        found["state_shares"] = waves.with_columns(
            share=_N / _N.sum().over("wave"), weighted_share=pl.col("weight") / pl.col("weight").sum().over("wave")
        )
        found["attrition"] = _attrition(fetch, waves, outline.calendar)
    # Dated episodes are not reported wave by wave.
    if outline.layout in ("wide", "long"):
        widest = max((after - before for before, after in pairwise(outline.calendar)), default=1)
        found["misreports"] = misreports(fetch("misreports", short=STEPS * widest), outline.calendar)
    if outline.has_periods:
        step = _step(outline)
        cells = fetch("periods", seam="seam" if has_seam else "0", step=step or 0)
        moves = cells.group_by(
            "state", pl.when(event=1).then("next_state").otherwise("state").alias("next_state"), "event"
        )
        found["transitions"] = moves.agg(_N.sum()).with_columns(probability=_N / _N.sum().over("state"))
        started = cells.filter(left_censored=0)
        # A start-stop row may span many periods, and is then in the risk set of each.
        if outline.layout != "periods" or cells["one_step"].all():
            found["risk_sets"] = _risk_sets(started, every_period=step == 1)
            if step is not None:
                found["heaping"] = _heaping(started.filter("one_step"), step)
        if has_seam:
            found["seams"] = _seams(cells)
    tables = {}
    for name, table in DIAGNOSTICS.items():
        schema = polars_schema(table)
        frame = found[name].select(table.names).cast(schema).fill_nan(None) if name in found else schema.to_frame()
        tables[name] = frame.sort(table.key)
        check_frame(table, frame)
    return Diagnosed(tables, cautions(tables | {"censoring": found["censoring"]}, study, outline))


def cells_of(con: duckdb.DuckDBPyConnection, query: str) -> pl.DataFrame:
    with keeping_order(con):
        cells: pl.DataFrame = con.sql(query).pl()
    return cells.with_columns(cs.by_dtype(pl.Categorical, pl.Enum).cast(pl.String))


def _fetch(con: duckdb.DuckDBPyConnection, shards: InShards | None, name: str, **parts: object) -> pl.DataFrame:
    counted = "design_frequency" in con.table("persons").columns
    people, count = ("design_frequency", "sum(design_frequency)::BIGINT") if counted else ("1", "count(*)")
    source = stored_table
    if counted or parts.get("weight") == "weight":
        source = identifier if name == "returns" else unsorted_view
    parts |= {table: source(table) for table in DERIVED_TABLES}
    query = queries("diagnostics")[name].format(people=people, count=count, **parts)
    if shards is None:
        return cells_of(con, query)
    sums = _SUMS.get(name, cs.by_name("n"))
    return pl.concat(shards(query)).group_by(~sums, maintain_order=True).agg(sums.sum())


def _step(outline: Outline) -> int | None:
    """The one distance between neighbouring waves; None if they are unevenly spaced."""
    steps = {after - before for before, after in pairwise(outline.calendar)} or {1}
    return steps.pop() if len(steps) == 1 else None


def _attrition(fetch: Callable[..., pl.DataFrame], waves: pl.DataFrame, calendar: list[int]) -> pl.DataFrame:
    spans = fetch("spans")
    parts = [
        waves.group_by("wave").agg(observed=_N.sum()),
        spans.group_by(wave="first_wave").agg(entered=_N.sum()),
        spans.group_by(wave="last_wave").agg(last_seen=_N.sum()),
    ]
    table = pl.DataFrame({"wave": calendar}, schema={"wave": pl.Int32})
    spanned = table["wave"].search_sorted(spans["last_wave"]) - table["wave"].search_sorted(spans["first_wave"]) + 1
    if (spanned * spans["n"]).sum() > spans["n_waves"].sum():
        least = min(after - before for before, after in pairwise(calendar))
        wider = ", ".join(f"[{before}, {after}]" for before, after in pairwise(calendar) if after - before > least)
        is_step = f"list_contains([{wider}], [wave_before, wave])" if wider else "false"
        parts.append(fetch("returns", least_step=least, is_step=is_step))
    else:
        table = table.with_columns(returned=0)
    for part in parts:
        table = table.join(part, on="wave", how="left", maintain_order="left")
    before, lost = pl.col("observed").shift(fill_value=0), pl.col("last_seen").shift(fill_value=0)
    continued = pl.col("observed") - pl.col("entered") - pl.col("returned")
    return table.fill_null(0).with_columns(lost=lost, missed=before - continued - lost, attrition_rate=lost / before)


def _risk_sets(cells: pl.DataFrame, every_period: bool) -> pl.DataFrame:
    sets = cells.group_by("state", "period").agg(at_risk=_N.sum(), events=(_N * pl.col("event")).sum())
    if every_period and sets.height:
        period = pl.col("period")
        # A delayed entry can put a million empty periods before the next spell; the grid stays bounded.
        last = pl.min_horizontal(period.max(), period.min() + MAX_PERIODS_PER_SPELL)
        grid = sets.group_by("state").agg(period=pl.int_range(period.min(), last + 1)).explode("period")
        sets = grid.join(sets, on=["state", "period"], how="full", coalesce=True).fill_null(0)
    flag = pl.when(at_risk=0).then(pl.lit("empty")).when(pl.col("at_risk") < THIN).then(pl.lit("thin"))
    return sets.with_columns(flag=flag)


def _heaping(cells: pl.DataFrame, step: int) -> pl.DataFrame:
    """Compare hazards, since counts also fall with the risk set. A peak must stand above both of its neighbours."""
    sets = cells.group_by(duration=pl.col("period") - 1 + step).agg(
        at_risk=_N.sum(), events=(_N * pl.col("event")).sum()
    )
    duration, events, at_risk = pl.col("duration"), pl.col("events"), pl.col("at_risk")
    for name, shift in (("before", step), ("after", -step)):
        side = sets.select(duration + shift, (events / at_risk).alias(name), at_risk.alias(f"n_{name}"))
        sets = sets.join(side, on="duration", how="left")
    before, after = pl.col("before"), pl.col("after")
    expected = pl.when(before.is_not_null(), after.is_not_null()).then(at_risk * pl.max_horizontal(before, after))
    # The Poisson variance of events - expected, which has the neighbour's noise in it too.
    variance = events + expected * at_risk / pl.when(before >= after).then("n_before").otherwise("n_after")
    heaped = (events >= 1.5 * expected) & (events - expected >= 4 * variance.sqrt()) & (events > 0)
    ratio = pl.when(expected > 0).then(events / expected)
    return sets.with_columns(expected=expected, ratio=ratio, heaped=heaped.fill_null(False))


def _seams(cells: pl.DataFrame) -> pl.DataFrame:
    # People leave between interviews by design, which says nothing of how they answer.
    cells = cells.filter(pl.col("next_state").ne_missing(ATTRITION))
    sums = {}
    for name, seam in (("seam", 1), ("within", 0)):
        sums[f"{name}_periods"] = _N.filter(seam=seam).sum()
        sums[f"{name}_events"] = _N.filter(seam=seam, event=1).sum()
    at_seam, within = (pl.col(f"{name}_events") / pl.col(f"{name}_periods") for name in ("seam", "within"))
    return cells.group_by("state").agg(**sums).with_columns(seam_ratio=pl.when(within > 0).then(at_seam / within))
