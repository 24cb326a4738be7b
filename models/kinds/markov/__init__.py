"""Transition rates from states that are seen only at waves (Tuma and Hannan 1979, equations 2 to 10)."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import polars as pl

from sojourn.models.core.arrays import floats, group_rows, levels_of
from sojourn.models.core.estimates import chi2_p_value
from sojourn.models.core.newton import Maximum
from sojourn.models.core.profiles import profile_frame
from sojourn.models.core.result import Result, curve
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.terms import Terms
from sojourn.models.kinds.markov.chain import Chain
from sojourn.models.kinds.markov.fitting import AT_ZERO, ENDLESS, STEP, Transitions
from sojourn.models.kinds.markov.forecast import ChainForecast
from sojourn.models.kinds.markov.keys import WithTransitions, require_paths
from sojourn.models.occupancy.keys import WithSpan
from sojourn.models.occupancy.periods import state_numbers
from sojourn.models.occupancy.table import life_tables
from sojourn.schemas.errors import DataError, FitError, StudyError, listing
from sojourn.schemas.limits import MAX_PARAMETERS
from sojourn.schemas.outline import Outline

# Transitions times states: 14 states with every transition. Second derivatives grow with its square.
_LARGEST = 2_600
_MOST_POINTS = 200


class Markov(WithTransitions, WithSpan):
    pairs_waves: ClassVar[bool] = True

    def columns(self, outline: Outline) -> list[str]:
        return ["wave", "state", *self.clock_columns()]

    def extend(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Each wave becomes the step to the person's next one, so a missing covariate there loses no transition."""
        following = pl.when(pl.col("person_no").shift(-1) == pl.col("person_no"))
        return frame.with_columns(
            _next=following.then(pl.col("state").shift(-1)), _width=following.then(pl.col("wave").diff().shift(-1))
        ).with_columns(event=(pl.col("_next") != pl.col("state")).fill_null(False).cast(pl.Int32))

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        absorbed = pl.col("state").is_in([*outline.absorbing, *self.absorbing])
        return {
            "n_last_waves": pl.col("_next").is_null(),
            "n_left_absorbing": absorbed & (pl.col("event") == 1),
            "n_absorbing": absorbed,
        }

    def fit(self, sample: Sample) -> Result:
        sample.require_events()
        keys = ("state", "_next", "_width")
        cells = pl.concat(sample.rows.map(lambda frame: frame.group_by(keys).len())).group_by(keys).sum()
        states, chain, warnings = self._chain(cells, sample)
        rows = sample.rows.view(partial(_numbered, states))
        terms = Terms.learn(self.formula, rows)
        labels = [f"{states[a]}->{states[b]}" for a, b in zip(chain.origins, chain.targets, strict=True)]
        names = [label + f":{term}" * (term != "Intercept") for label in labels for term in terms.names]
        if len(names) > MAX_PARAMETERS:
            raise FitError(f"the model has {len(names):,} terms, past the limit of {MAX_PARAMETERS:,}.")
        model = Transitions(sample, rows, terms, chain)
        try:
            maximum = model.maximise(model.start())
        except FitError as error:
            raise FitError(
                f"{error} Waves may be too far apart to time the moves: allow fewer `transitions`."
            ) from None
        forecast = ChainForecast(states, chain, terms, model.estimates(names, maximum))
        result = Result(
            *forecast.reported(),
            maximum.log_likelihood,
            maximum.n_parameters,
            warnings=warnings + _boundaries(forecast),
            predictor=forecast.to_json(),
            terms=terms,
            positions=[first + np.arange(len(terms.names)) for first in model.rates],
        )
        if not terms.variables and not sample.weighted:
            result.statistics |= _against_saturated(cells, forecast, maximum)
        self._describe(result, forecast, model, rows)
        if self.span:
            life_tables(self, sample, rows, forecast.process, result)
        return result

    def predict(self, stored: Mapping[str, Any], frame: pl.DataFrame) -> pl.DataFrame:
        """Rates and mean sojourns. With a column `state`, also each state's probability after `time`, or after 1."""
        forecast = ChainForecast.from_json(stored)
        given = [name for name in dict.fromkeys([*forecast.terms.variables, "state", "time"]) if name in frame]
        group, member = group_rows(frame, given)
        rows = frame[member]
        x = forecast.terms.new_matrix(rows, "the new rows")
        columns = dict(zip(forecast.transitions, forecast.known_rates(x).T, strict=True))
        columns |= {f"mean_sojourn[{state}]": mean for state, (mean, _) in forecast.sojourns(x).items()}
        if "state" in frame:
            before = state_numbers(rows["state"], forecast.states)
            time = (
                floats(rows, "time") if "time" in frame and "time" not in forecast.terms.variables else np.ones(len(x))
            )
            if (time < 0).any():
                raise StudyError("the new rows: `time` must not be negative.")
            matrices = forecast.matrices(forecast.known_rates(x) * np.where(before.is_null(), np.nan, time)[:, None])
            found = matrices[np.arange(len(x)), before.fill_null(0).to_numpy()]
            columns |= {f"probability[{state}]": found[:, j] for j, state in enumerate(forecast.states)}
        return pl.DataFrame(columns)[group]

    def _chain(self, cells: pl.DataFrame, sample: Sample) -> tuple[list[str], Chain, list[str]]:
        """The states that were seen, and the transitions among them that are allowed and that start somewhere."""
        if cells["state"].has_nulls():
            raise DataError("the state is missing at some waves. Leave those rows out of the data.")
        left = set(cells["state"])
        states, allowed, warnings = self.allowed(left | set(cells["_next"]), left)
        warnings += self.cautions(sample, set(states) - left)
        if re.search(r"\bstate\b", self.where or "", re.IGNORECASE):
            warnings.append("`where` picks waves by their state, which hides transitions and biases every rate.")
        if len(allowed) * len(states) > _LARGEST:
            raise FitError(
                f"{len(allowed):,} transitions among {len(states)} states are too many. Merge states under [panel] "
                "states, or list the `transitions` that can happen."
            )
        chain = Chain(len(states), *np.array(allowed, dtype=np.intp).reshape(-1, 2).T)
        require_paths(states, chain, cells.group_by("state", "_next").agg(pl.sum("len")))
        return states, chain, warnings

    def _describe(
        self, result: Result, forecast: ChainForecast, model: Transitions, rows: Shards[pl.DataFrame]
    ) -> None:
        """Adds shares by wave, and each profile's state probabilities and mean sojourns."""
        starts = levels_of(rows, "wave", "_width")
        waves = np.unique((starts["wave"] + starts["_width"]).to_numpy())
        observed, predicted = rows.sum(partial(forecast.shares, waves))
        observed, predicted = (part / part.sum(axis=1, keepdims=True) for part in (observed, predicted))
        for j, state in enumerate(forecast.states):
            result.curves.append(curve(state, "observed_share", waves, observed[:, j]))
            result.curves.append(curve(state, "predicted_share", waves, predicted[:, j]))
        result.statistics["largest_share_error"] = float(np.abs(observed - predicted).max())
        span = int(waves[-1] - starts["wave"].to_numpy().min())
        # Rates that move along a clock have no one mean sojourn, and the life table holds their probabilities.
        for name, values in ({} if self.clock in forecast.terms.variables else self.profiles or {"": {}}).items():
            path = any(isinstance(value, list) for value in values.values())
            step = 1 if path else -(-span // _MOST_POINTS)
            if name:
                clock = pl.DataFrame({"_step": np.arange(span // step)})
                x = forecast.terms.new_matrix(profile_frame(values, clock), f"profiles.{name}")
            else:
                x = np.tile(model.means, (span // step, 1))
            if not self.span:
                result.curves += forecast.probability_curves(f"{name}, " * bool(name), x, step)
            for state, (mean, error) in ({} if path else forecast.sojourns(x[:1])).items():
                label = f"{name}, {state}" if name else state
                result.statistics |= {f"mean_sojourn[{label}]": mean[0], f"mean_sojourn_se[{label}]": error[0]}


def _numbered(states: list[str], frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(
        pl.col(name).cast(pl.Enum(states)).to_physical().cast(pl.Int32).alias(number)
        for name, number in zip(("state", "_next"), STEP, strict=False)
    )


def _boundaries(forecast: ChainForecast) -> list[str]:
    notes, names = forecast.estimates.missing, forecast.estimates.names
    zero, endless = ([names[j] for j in sorted(notes) if notes[j] == note] for note in (AT_ZERO, ENDLESS))
    warnings = [f"The rate of {listing(zero)} is 0, on the boundary; other errors hold it there."] if zero else []
    if endless:
        warnings.append(
            f"No finite rates give the observed transition matrix (it has no generator): {listing(endless)} grow "
            "without bound. The other estimates and the deviance are their limits."
        )
    return warnings


def _against_saturated(cells: pl.DataFrame, forecast: ChainForecast, maximum: Maximum) -> dict[str, float | None]:
    """The likelihood ratio against a free transition matrix for each length of step."""
    share = pl.col("len") / pl.sum("len").over("state", "_width")
    chi2 = max(2 * (cells.select((pl.col("len") * share.log()).sum()).item() - maximum.log_likelihood), 0)
    outcomes = dict(zip(forecast.states, forecast.chain.reachable.sum(axis=1).tolist(), strict=True))
    df = sum(outcomes[state] - 1 for state in cells.unique(["state", "_width"])["state"]) - maximum.n_parameters
    p_value = chi2_p_value(chi2, df) if df > 0 else None
    return {"saturated_chi2": chi2, "saturated_df": df, "saturated_p_value": p_value}
