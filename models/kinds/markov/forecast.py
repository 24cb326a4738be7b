"""What a fitted chain implies: rates, mean sojourns, state probabilities over time, and shares by wave."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, Ints, floats, group_rows, run_starts, tally
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.implied import Numbers
from sojourn.models.core.result import curve
from sojourn.models.core.terms import Terms
from sojourn.models.kinds.markov.chain import Chain
from sojourn.models.kinds.markov.fitting import AT_ZERO
from sojourn.models.occupancy.table import Process
from sojourn.models.risk_sets.intervals import logit_interval

# Matrices worked out at a time.
_BATCH = 4096
# The log of a rate past which no more would change.
_ENDLESS = 138


@dataclass(frozen=True)
class ChainForecast:
    states: list[str]
    chain: Chain
    terms: Terms
    # On the log scale.
    estimates: Estimates

    def to_json(self) -> dict[str, Any]:
        ends = {"origins": self.chain.origins.tolist(), "targets": self.chain.targets.tolist()}
        return {"states": self.states, "terms": self.terms.to_json(), "estimates": self.estimates.to_json(), **ends}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        chain = Chain(len(stored["states"]), np.array(stored["origins"]), np.array(stored["targets"]))
        return cls(stored["states"], chain, Terms.from_json(stored["terms"]), Estimates.from_json(stored["estimates"]))

    @property
    def transitions(self) -> list[str]:
        return self.estimates.names[:: len(self.terms.names)]

    def reported(self) -> tuple[Estimates, pl.DataFrame]:
        """The estimates with each baseline as a rate, and their table, whose intervals stay above 0."""
        logs, rate = self.estimates, np.isin(self.estimates.names, self.transitions)
        with np.errstate(all="ignore"):
            theta = np.where(rate, np.exp(logs.theta), logs.theta)
            slope = np.where(rate & logs.known, theta, 1)
            estimates = replace(logs, theta=theta, covariance=logs.covariance * np.outer(slope, slope))
        estimate, is_rate = pl.col("estimate").exp(), pl.lit(pl.Series(rate))
        return estimates, logs.table().with_columns(
            pl.when(is_rate).then(pl.col("conf_low", "conf_high").exp()).otherwise(pl.col("conf_low", "conf_high")),
            pl.when(~is_rate).then(pl.col("statistic", "p_value")),
            estimate=pl.when(pl.col("note") == AT_ZERO).then(0.0).when(is_rate).then(estimate).otherwise("estimate"),
            std_error=pl.when(is_rate).then(estimate).otherwise(1.0) * pl.col("std_error"),
        )

    def rates(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(x @ self.estimates.theta.reshape(self.chain.size, -1).T)

    def known_rates(self, x: Floats) -> Floats:
        """With 0 for a rate on the boundary, and NaN for any other that the data does not determine."""
        rates = self.rates(x)
        for k, unit in enumerate(np.eye(self.chain.size)):
            gradient = np.kron(unit, np.nan_to_num(x)).astype(float)
            limit = np.where(rates[:, k] < 1e-9, 0, np.nan)
            rates[:, k] = np.where(self.estimates.diverges(gradient), limit, rates[:, k])
            rates[self.estimates.undetermined(gradient), k] = np.nan
        return rates

    def sojourns(self, x: Floats) -> dict[str, tuple[Floats, Floats]]:
        """For each state that can be left, the mean stay, 1 / (its total exit rate), and the standard error."""
        found, rates = {}, self.known_rates(x)
        for state in np.unique(self.chain.origins):
            own = np.where(self.chain.origins == state, rates, 0)
            with np.errstate(divide="ignore"):
                mean = 1 / own.sum(axis=1)
            errors = self.estimates.errors(np.nan_to_num(own[:, :, None] * x[:, None]).reshape(len(x), -1))
            found[self.states[state]] = mean, np.where(np.isfinite(mean), mean, np.nan) ** 2 * errors
        return found

    def matrices(self, flows: Floats) -> Floats:
        """P for each row of flows, and NaN where one is."""
        result = np.full((len(flows), self.chain.n_states, self.chain.n_states), np.nan)
        known = np.flatnonzero(np.isfinite(flows).all(axis=1))
        for start in range(0, len(known), _BATCH):
            rows = known[start : start + _BATCH]
            result[rows] = self.chain.matrices(flows[rows], 0).value
        return result

    @property
    def process(self) -> Process:
        origins = np.isin(np.arange(len(self.states)), self.chain.origins)
        return Process(self.states, self.chain.reachable, origins, self.terms, self.estimates, 1, self._over_a_unit)

    def _over_a_unit(self, theta: Numbers, x: Floats) -> tuple[Numbers, Numbers]:
        """P(1) and the integral of P up to 1, by their series over a short time that is then doubled."""
        chain, unit = self.chain, np.eye(self.chain.n_states)
        logs = x @ theta.reshape(len(theta), chain.size, -1).swapaxes(1, 2)
        rates = np.exp(np.where(logs.real > _ENDLESS, _ENDLESS, logs))
        doublings = max(int(np.frexp(chain.exits(rates.real).max())[1]) + 3, 0)
        small = chain.generators(rates) / 2.0**doublings
        mean = 0 * small + unit
        for order in range(11 + chain.n_states, 1, -1):
            mean = unit + small @ mean / order
        matrices = unit + small @ mean
        for _ in range(doublings):
            mean, matrices = (mean + matrices @ mean) / 2, matrices @ matrices
            # Rows sum to 1. Left alone, their rounding errors would double each time.
            matrices /= matrices.sum(axis=-1, keepdims=True)
        return matrices, mean

    def probability_curves(self, prefix: str, x: Floats, step: float) -> list[pl.DataFrame]:
        """P(state at each time | state at 0), where row i of `x` holds during step i. Bands are on the logit scale."""
        chain, size = self.chain, len(self.estimates.theta)
        distinct, which = np.unique(x, axis=0, return_inverse=True)
        jet = chain.matrices(np.minimum(self.rates(distinct) * step, 1e60), 1)
        now, slopes = np.eye(chain.n_states), np.zeros((size, chain.n_states, chain.n_states))
        values, errors = np.empty((2, len(x), chain.n_states**2))
        for index, (row, kind) in enumerate(zip(x, which, strict=True)):
            change = (jet.first[kind][:, None] * row[:, None, None]).reshape(slopes.shape)
            now, slopes = now @ jet.value[kind], slopes @ jet.value[kind] + now @ change
            gradients = slopes.reshape(size, -1).T
            values[index] = np.where(self.estimates.undetermined(gradients), np.nan, now.ravel())
            errors[index] = self.estimates.errors(gradients)
        # A probability that is 0 or 1 only because a rate is on the boundary has no standard error.
        errors[~(values * (1 - values) > 1e-12)] = np.nan
        low, high = logit_interval(values, errors, self.estimates.df)
        time, curves = step * np.arange(1, len(x) + 1), []
        for before, after in np.argwhere(chain.reachable):
            if before in chain.origins:
                parts = (part[:, before * chain.n_states + after] for part in (values, low, high, errors))
                curves.append(
                    curve(f"{prefix}{self.states[before]}->{self.states[after]}", "probability", time, *parts)
                )
        return curves

    def shares(self, waves: Ints, frame: pl.DataFrame) -> tuple[Floats, Floats]:
        """By wave and state, the weight of the steps that end there: observed, and predicted from the first wave.

        Each person's state probabilities are carried forward by equation 9. A step exists only if its start was not
        absorbing, so they are conditioned on that. After a step that was left out, they start again.
        """
        n_states, person, start = self.chain.n_states, frame["_person"].to_numpy(), frame["wave"].to_numpy()
        before, after, width = (frame[name].to_numpy() for name in ("_before", "_after", "_width"))
        cell, member = group_rows(frame, [*self.terms.variables, "_width"])
        flows = self.rates(self.terms.matrix(frame[member]).dense()) * width[member, None]
        matrices, living = self.matrices(flows), np.isin(np.arange(n_states), self.chain.origins)
        fresh = np.append(True, (person[1:] != person[:-1]) | (start[1:] != (start + width)[:-1]))
        rows = run_starts(np.cumsum(fresh))
        now, predicted = np.eye(n_states)[before[rows]], np.empty((frame.height, n_states))
        goes_on = np.append(~fresh[1:], False)
        while len(rows):
            predicted[rows] = now = np.einsum("ni,nij->nj", now, matrices[cell[rows]])
            now, rows = now[goes_on[rows]] * living, rows[goes_on[rows]] + 1
            now /= np.maximum(now.sum(axis=1, keepdims=True), 1e-300)
        wave, weight = np.searchsorted(waves, start + width), floats(frame, "_w")
        observed = tally(wave * n_states + after, weight, len(waves) * n_states).reshape(-1, n_states)
        return observed, np.column_stack([tally(wave, weight * column, len(waves)) for column in predicted.T])
