"""A multistate life table, from the transition matrix of each step of the clock."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Flags, Floats, floats, tally
from sojourn.models.core.estimates import Estimates, critical
from sojourn.models.core.implied import Numbers, implied
from sojourn.models.core.profiles import profile_frame
from sojourn.models.core.result import Result, curve
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.terms import Terms
from sojourn.models.occupancy.keys import WithSpan
from sojourn.models.risk_sets.intervals import logit_interval
from sojourn.schemas.errors import StudyError, listing

_MOST_STEPS = 5_000
# Shares of a step. Past the first, clocks differ; past the second, a clock is in other units than the waves.
_ROUNDING, _ASTRAY = 1e-6, 0.2


@dataclass(frozen=True)
class Process:
    """A fitted model of moves, as a life table needs it."""

    states: list[str]
    # Whether some path leads from the row's state to the column's.
    reachable: Flags
    origins: Flags
    terms: Terms
    estimates: Estimates
    step: float
    # For each row of parameters and each row of the model matrix: the step's transition matrix, and the expected
    # time in the column's state during a step that starts in the row's.
    matrices: Callable[[Numbers, Floats], tuple[Numbers, Numbers]]


def life_tables(spec: WithSpan, sample: Sample, rows: Shards[pl.DataFrame], process: Process, result: Result) -> None:
    """Adds each profile's expectancies and curves. `rows` have `_before`, the state's number, and `_width`."""
    assert spec.clock is not None and spec.span is not None
    grid = _grid(spec.span, process.step)
    others = [name for name in process.terms.variables if name != spec.clock]
    if others and not spec.profiles:
        result.warnings.append(f"There is no life table: it needs `profiles` with a value for {listing(others)}.")
        return
    if "all" in process.states:
        raise StudyError("a life table calls the mixture of states 'all', so give that state another name.")
    shares = _read_clock(spec, rows, process, result.warnings)
    starts = {process.states[at]: np.eye(len(shares))[at] for at in np.flatnonzero(process.origins)}
    if shares.any():
        starts["all"] = shares / shares.sum()
    tables = []
    for name, values in (spec.profiles or {"all": {}}).items():
        frame = profile_frame(values, pl.DataFrame({spec.clock: grid[:-1]}))
        if frame.height < len(grid) - 1:
            raise StudyError(f"profiles.{name}: a path needs a value for each of the span's {len(grid) - 1:,} steps.")
        x = process.terms.new_matrix(frame, f"profiles.{name}")
        function = partial(_quantities, process, x, np.array(list(starts.values())))
        found = np.array(implied(sample, process.estimates, function, x)).reshape(2, -1, len(starts), len(shares))
        tables.append(
            _expectancies(process, list(starts), found, grid[-1] - grid[0]).with_columns(profile=pl.lit(name))
        )
        result.curves += _curves(process, f"{name}, " * bool(spec.profiles), starts, grid, found[:, 2:])
        if np.isnan(found[0]).any():
            result.warnings.append(
                f"Part of the life table of {name} is NULL: it passes through states, at values of the clock or "
                "covariates, whose moves the data does not determine. Narrow the `span`, or simplify the formula."
            )
    result.tables["expectancies"] = pl.concat(tables)


def _grid(span: list[float], step: float) -> Floats:
    steps = (span[1] - span[0]) / step
    if abs(steps - round(steps)) > _ROUNDING or round(steps) < 1:
        raise StudyError(f"span: {span[0]:g} to {span[1]:g} is not a whole number of steps of {step:g}.")
    if steps > _MOST_STEPS:
        raise StudyError(f"span: {steps:,.0f} steps of {step:g} are past the limit of {_MOST_STEPS:,}.")
    return span[0] + step * np.arange(round(steps) + 1.0)


def _read_clock(spec: WithSpan, rows: Shards[pl.DataFrame], process: Process, warnings: list[str]) -> Floats:
    """The weight of each state at the span's beginning. Checks that the clock keeps time and covers the span."""
    assert spec.clock is not None and spec.span is not None
    name, (first, last), states, step = spec.clock, spec.span, process.states, process.step
    if not rows.first(lambda frame: frame[name].dtype.is_numeric()):
        raise StudyError(f"clock: {name!r} is not a number.")
    *sums, lows, highs = zip(*rows.map(partial(_of_shard, name, first, step, len(states))), strict=True)
    (shares, moved, passed), low, high = (np.sum(parts, axis=0) for parts in sums), min(lows), max(highs)
    if passed and abs(moved / passed - 1) > _ASTRAY:
        raise StudyError(
            f"clock: {name!r} moves by {moved / passed:.3g} for each unit of the waves, and a life table needs 1. "
            "Put both in one unit: number the waves by their year, say, or give the age in months."
        )
    if name in process.terms.variables and (first < low - step or last > high + step):
        warnings.append(
            f"The fitted rows cover {name} from {low:g} to {high:g}, so the life table extrapolates over the rest of "
            f"its `span`, {first:g} to {last:g}."
        )
    if spec.start is None:
        if not shares.any():
            warnings.append(f"No fitted row starts at {name} {first:g}, so the start 'all' needs the key `start`.")
        return np.asarray(shares)
    if unseen := [state for state, share in spec.start.items() if share and state not in states]:
        raise StudyError(f"start: none of the fitted rows is in, or reaches, {listing(unseen)}.")
    return np.array([spec.start.get(state, 0.0) for state in states])


def _of_shard(
    name: str, first: float, step: float, n_states: int, frame: pl.DataFrame
) -> tuple[Floats, float, float, float, float]:
    """The states' weights in the first step; how far the clock and the waves move; and the clock's range."""
    clock, width, person = floats(frame, name), floats(frame, "_width"), frame["_person"].to_numpy()
    begins = np.floor((clock - first) / step + _ROUNDING) == 0
    shares = tally(frame["_before"].to_numpy()[begins], floats(frame, "_w")[begins], n_states)
    # Without waves, the time between two spells is not known.
    passed = np.diff(floats(frame, "wave")) if "wave" in frame else np.full(frame.height - 1, np.nan)
    paired = (person[1:] == person[:-1]) & np.isfinite(np.diff(clock) + passed)
    low, high = np.fmin.reduce(clock, initial=np.inf), np.fmax.reduce(clock + width, initial=-np.inf)
    return shares, np.diff(clock)[paired].sum(), passed[paired].sum(), low, high


def _quantities(process: Process, x: Floats, starts: Floats, theta: Numbers) -> Numbers:
    """By start and state: the time, the chance of ever being there, and the probability at each point of the grid."""
    distinct, which = np.unique(x, axis=0, return_inverse=True)
    moves, times = process.matrices(theta, distinct)
    now = np.broadcast_to(starts, (len(theta), *starts.shape))
    unit = np.eye(starts.shape[1])
    # For each state, where those are who have not yet been in it.
    avoided = now[:, :, None] * (1 - unit)
    time, ever, path = 0 * now, now, [now]
    for step in which:
        time, now = time + now @ times[:, step], now @ moves[:, step]
        avoided = avoided @ moves[:, step, None]
        ever, avoided = ever + np.diagonal(avoided, axis1=2, axis2=3), avoided * (1 - unit)
        path.append(now)
    return np.stack([time, ever, *path], axis=1).reshape(len(theta), -1)


def _expectancies(process: Process, starts: list[str], found: Floats, length: float) -> pl.DataFrame:
    (time, ever), (time_error, ever_error), df = found[0, :2], found[1, :2], process.estimates.df
    margin, ever = critical(df) * time_error, ever.clip(0, 1)
    quantities = {
        "time": (time, time_error, (time - margin).clip(0), np.minimum(time + margin, np.maximum(time, length))),
        "ever": (ever, ever_error, *logit_interval(ever, ever_error, df)),
    }
    keys = {"start": np.repeat(starts, len(process.states)), "state": np.tile(process.states, len(starts))}
    names = ("estimate", "std_error", "conf_low", "conf_high")
    return pl.concat(
        pl.DataFrame(keys | dict(zip(names, map(np.ravel, parts), strict=True))).with_columns(quantity=pl.lit(name))
        for name, parts in quantities.items()
    )


def _curves(
    process: Process, prefix: str, starts: dict[str, Floats], grid: Floats, found: Floats
) -> Iterator[pl.DataFrame]:
    for row, (start, shares) in enumerate(starts.items()):
        for column in np.flatnonzero(shares @ process.reachable):
            chance, error = found[0, :, row, column].clip(0, 1), found[1, :, row, column]
            band = logit_interval(chance, error, process.estimates.df)
            yield curve(f"{prefix}{start}->{process.states[column]}", "probability", grid, chance, *band, error)
