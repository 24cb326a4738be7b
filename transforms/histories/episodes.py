"""Episodes as waves: each covers the waves from its start to its end, and each wave goes to one episode."""

import polars as pl
import polars.selectors as cs

from sojourn.transforms.histories.expressions import closes, opens
from sojourn.transforms.plan import Piece, Plan

_WAVE = ("person_no", "wave")
_OBSERVED = pl.col.wave.is_between("from_wave", "until_wave")


def covered_waves(batch: pl.DataFrame, plan: Plan, piece: Piece) -> pl.DataFrame:
    """A row for each wave at which a person is observed, with the values of the episode that has it."""
    episodes, rules = batch.with_row_index("row"), plan.episodes
    claims = _waves(episodes.filter(pl.col.state.is_not_null()), "wave", "last_wave")
    if rules.priority is not None:
        claims = _ranked(claims.sort(_WAVE, maintain_order=True), episodes, rules.priority)
    # Episodes come in order of their start, so a wave's last claim is the one that starts latest.
    won = claims.filter(closes(*_WAVE))
    _count(episodes, claims, won, plan, piece)
    won = won.with_columns(between=False) if rules.between is None else _with_between(won, episodes)

    staged = cs.matches(r"^(state|elapsed|new_spell|varying_\d+|wave_weight)$")
    cells = won.hstack(episodes.select(staged).gather(won["row"]))
    if rules.between is not None:
        cells = cells.with_columns(
            pl.when(~pl.col.between).then(cs.starts_with("varying_")).name.keep(),
            state=pl.when("between").then(rules.between).otherwise("state"),
        )
    if "new_spell" in cells:
        first_wave = ~pl.col.between & pl.when(~pl.col.between).then("row").is_first_distinct()
        cells = cells.with_columns(new_spell=(pl.col.new_spell != 0) & first_wave)
    if rules.enters_late:
        cells = _with_entry(cells)
    return cells.filter(_OBSERVED).with_columns(position=pl.col.wave - plan.outline.calendar[0])


def _waves(episodes: pl.DataFrame, first: str, last: str) -> pl.DataFrame:
    waves = pl.int_ranges(first, pl.col(last) + 1, dtype=pl.Int32)
    spans = episodes.filter(pl.col(first) <= pl.col(last))
    return spans.select("row", "person_no", "from_wave", "until_wave", wave=waves).explode("wave")


def _ranked(claims: pl.DataFrame, episodes: pl.DataFrame, priority: tuple[int, ...]) -> pl.DataFrame:
    """Without the claims that lose to an episode which overlaps theirs and has a state of higher priority."""
    rank = pl.col.state.replace_strict(priority, range(len(priority)), default=None, return_dtype=pl.Int32)
    shared = claims.filter(~(opens(*_WAVE) & closes(*_WAVE)))
    contested = shared.join(episodes.select("row", "start", "end", rank=rank), on="row").lazy()
    start, end, rival_start, rival_end = map(pl.col, ("start", "end", "start_rival", "end_rival"))
    overlap = ((start < rival_end) & (rival_start < end)) | ((start == rival_start) & (end == rival_end))
    beaten = contested.join(contested, on=_WAVE, suffix="_rival").filter(overlap, pl.col.rank_rival < pl.col.rank)
    return claims.join(
        beaten.select("row", "wave").collect(engine="streaming"), on=["row", "wave"], how="anti", maintain_order="left"
    )


def _with_between(won: pl.DataFrame, episodes: pl.DataFrame) -> pl.DataFrame:
    """Add the waves that no episode covers. They take the weight of the episode before, or else of the first."""
    everywhere = _waves(
        episodes.sort("person_no", pl.col.state.is_null(), "row").filter(opens("person_no")), "from_wave", "until_wave"
    )
    # An episode with no state says that the state is unknown, which is not the same as `between`.
    unknown = _waves(episodes.filter(pl.col.state.is_null()), "wave", "last_wave")
    uncovered = everywhere.join(pl.concat([won, unknown]), on=_WAVE, how="anti")
    cells = pl.concat([won.with_columns(between=False), uncovered.with_columns(between=True)]).sort(_WAVE)
    return cells.with_columns(row=pl.when(~pl.col.between | opens("person_no")).then("row").forward_fill())


def _with_entry(cells: pl.DataFrame) -> pl.DataFrame:
    """The start of a stay that is under way at `from` is known, and so is the time already spent in it."""
    wave = pl.col.wave
    starts = opens("person_no", "state") | (wave.diff() != 1)
    starts |= pl.col.new_spell.fill_null(False) if "new_spell" in cells else False
    spent = pl.when(wave == pl.col.from_wave, ~pl.col.between).then(wave - pl.when(starts).then(wave).forward_fill())
    return cells.with_columns(elapsed=pl.coalesce(cs.matches("^elapsed$"), spent.cast(pl.Float64)))


def _count(episodes: pl.DataFrame, claims: pl.DataFrame, won: pl.DataFrame, plan: Plan, piece: Piece) -> None:
    def among(waves: pl.DataFrame) -> pl.Expr:
        return pl.col.row.is_in(waves.select(pl.col.row.filter(_OBSERVED).unique()).to_series().implode())

    episodes = episodes.with_columns(claims=among(claims), used=among(won))
    started, has_state = pl.col.start.is_not_null(), pl.col.state.is_not_null()
    inside = (pl.col.wave <= pl.col.until_wave) & (pl.col.last_wave >= pl.col.from_wave)
    inside &= pl.col.from_wave <= pl.col.until_wave
    lost = {
        # A roster's blank entries are only unused columns.
        "no start": ~started & (pl.col.end.is_not_null() | (not plan.outline.roster)),
        "no state": started & ~has_state,
        "outside from and until": started & has_state & ~inside,
        "others have its waves": started & has_state & inside & ~pl.col.used,
    }
    piece.count("episodes", "episodes", episodes, {"used": pl.col.used}, left_out=lost)
    stays, short = pl.col.claims.sum(), (pl.col.claims & ~pl.col.used).sum()
    if plan.episodes.between is not None and plan.episodes.unit is not None:
        # The time between two episodes is a stay too.
        episodes = episodes.filter("claims")
        apart = ~opens("person_no") & (
            (pl.col.start - pl.col.end.cum_max().over("person_no").shift()).dt.total_days() > 1
        )
        stays, short = stays + apart.sum(), short + (apart & (pl.col.wave - pl.col.last_wave.shift() <= 1)).sum()
    piece.found.update(episodes.select(stays=stays, short_stays=short).row(0, named=True))
