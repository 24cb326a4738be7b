"""The persons of a batch, and the covariates that rows carry."""

import polars as pl

from sojourn.schemas.outline import TIMED_ROWS
from sojourn.schemas.tables.derived import DESIGN
from sojourn.transforms.histories.expressions import closes, finite, opens
from sojourn.transforms.plan import Piece, Plan


def carried(batch: pl.DataFrame, plan: Plan) -> list[pl.Expr]:
    """The staged columns that every table carries, under their names in the tables."""
    fixed = (
        finite(f"fixed_{at}", batch[f"fixed_{at}"].dtype).alias(name) for at, name in enumerate(plan.outline.fixed)
    )
    return [*fixed, *(pl.col(column.name) for column in DESIGN if column.name in batch)]


def person_columns(batch: pl.DataFrame, plan: Plan) -> pl.DataFrame:
    """A row for each person: the ids, fixed covariates and design columns."""
    rows = batch.select("person_id", "person_no", *carried(batch, plan))
    if plan.outline.layout in TIMED_ROWS:
        # Staging has made sure that a person has one value at most; some rows may lack it.
        return rows.group_by("person_no", maintain_order=True).first(ignore_nulls=True)
    return rows.filter(opens("person_no"))


def varying(rows: pl.DataFrame, plan: Plan) -> dict[str, pl.Expr]:
    """The values that change by wave, from their staged names to those that they have on the way to a table."""
    values = {}
    for at, name in enumerate(plan.outline.varying):
        value = finite(f"varying_{at}", rows[f"varying_{at}"].dtype)
        values[f"varying_{at}"] = value.fill_null(plan.fills[name]) if name in plan.fills else value
    return values


def persons(people: pl.DataFrame, waves: pl.DataFrame | None, plan: Plan, piece: Piece) -> pl.DataFrame:
    table = people.select("person_no", first_wave=None, last_wave=None, n_waves=0, n_spells=0)
    if waves is not None:
        table = table.drop("first_wave", "last_wave", "n_waves").join(
            _spans(waves), on="person_no", how="left", maintain_order="left"
        )
    if "spells" in piece.frames:
        counts = piece.frames["spells"].group_by("person_no").len("n_spells")
        table = table.drop("n_spells").join(counts, on="person_no", how="left", maintain_order="left")
    timed = piece.frames.get("person_spell_period") if waves is None else waves
    if timed is not None and "wave_weight" in timed:
        weights = timed.select("person_no", "wave_weight")
        piece.found["weight_changes"] = weights.select((opens("wave_weight") & ~opens("person_no")).sum()).item()
        table = table.join(weights.filter(opens("person_no")), on="person_no", how="left", maintain_order="left")
    table = table.with_columns(pl.col("n_waves", "n_spells").fill_null(0))
    if plan.outline.layout == "cross_section":
        piece.count("persons", "persons", table, {"kept": pl.len()})
    else:
        none = "never observed" if plan.outline.is_panel else "with no usable spell"
        piece.count("persons", "persons", table, {"with a spell": pl.col.n_spells > 0, none: pl.col.n_spells == 0})
    return table


def _spans(waves: pl.DataFrame) -> pl.DataFrame:
    """Each observed person's first and last wave."""
    numbered = waves.select("person_no", "wave").with_row_index("row")
    first, last = numbered.filter(opens("person_no")), numbered.filter(closes("person_no"))
    return first.with_columns(first_wave="wave", last_wave=last["wave"], n_waves=last["row"] - first["row"] + 1)


def replicate_weights(batch: pl.DataFrame, waves: pl.DataFrame | None, plan: Plan) -> pl.DataFrame:
    """Those that are missing, which only someone of no weight may have, are 0."""
    names = [f"replicate_{number}" for number in range(1, plan.shape.n_replicates + 1)]
    if waves is not None and plan.shape.replicates_by_wave:
        keys = ["person_no", "wave"]
        given = batch.select("person_no", pl.col.wave.cast(waves["wave"].dtype), "replicates")
        rows = waves.select(keys).join(given, keys, maintain_order="left")
    else:
        rows = (
            batch.select("person_no", "replicates").filter(pl.col.replicates.is_not_null()).filter(opens("person_no"))
        )
    rows = rows.with_columns(pl.col.replicates.list.to_struct(fields=names)).unnest("replicates")
    return rows.with_columns(pl.col(names).fill_nan(0).fill_null(0))
