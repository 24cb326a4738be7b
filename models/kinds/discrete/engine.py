"""Discrete-time models fitted by statsmodels: its GLM on the collapsed cells, and its GEE (Liang and Zeger 1986).

statsmodels reports a number for a term that has no estimate. So Newton's method first finds the directions that the
data determines, and statsmodels fits those. Its weights give no survey errors, so variances are worked out as ever.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.cov_struct import Exchangeable
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.genmod.generalized_linear_model import GLM

from sojourn.models.core.arrays import Floats, Ints, run_starts
from sojourn.models.core.newton import Maximum
from sojourn.models.core.regression import Block, Regression
from sojourn.models.core.result import Result
from sojourn.models.core.shards import Shards
from sojourn.models.core.variance import Refitted, Scores
from sojourn.models.kinds.discrete.links import Cloglog, Logit, Probit
from sojourn.schemas.errors import FitError

# statsmodels holds several copies of the dense matrix.
_MOST_ENTRIES = 20_000_000
_LINKS: dict[type, Any] = {Logit: families.links.Logit, Cloglog: families.links.CLogLog, Probit: families.links.Probit}


def too_large(regression: Regression) -> bool:
    return regression.blocks.sum(lambda block: block.x.shape[0]) * len(regression.names) > _MOST_ENTRIES


@dataclass(frozen=True)
class _DenseCells:
    """The rows that are not at a limit, in the directions that are determined: theta = origin + basis @ params."""

    x: Floats
    event: Floats
    offset: Floats
    weight: Floats
    person: Ints
    origin: Floats
    basis: Floats
    start: Floats
    family: Any

    @classmethod
    def of(cls, regression: Regression, blocks: Shards[Block], maximum: Maximum) -> Self:
        if too_large(regression):
            raise FitError(
                f"statsmodels needs the whole matrix at once, and this one has over {_MOST_ENTRIES:,} entries. Group "
                "the continuous covariates, or remove `engine` and `correlation`."
            )
        link, theta = regression.likelihood, maximum.theta
        basis = maximum.basis * np.sqrt(regression.sample.n_rows)
        start = np.linalg.solve(basis.T @ regression.gram @ basis, basis.T @ regression.gram @ theta)
        origin = theta - basis @ start

        def part(block: Block) -> tuple[Any, ...]:
            with np.errstate(all="ignore"):
                certain = link.slopes(block.data, block.x.dot(theta), theta[:0]).value > -1e-13
            rows = np.flatnonzero(~certain & (block.weights != 0))
            x, width = block.x.take(rows), block.data["width"][rows] if isinstance(link, Cloglog) else 1
            own = block.data["event"][rows], x.dot(origin) + np.log(width), block.weights[rows]
            return x.dense() @ basis, *own, block.person[rows] if block.pattern is None and len(block.person) else rows

        x, event, offset, weight, person = (np.concatenate(each) for each in zip(*blocks.map(part), strict=True))
        if (weight < 0).any():
            raise FitError("statsmodels takes no negative weights. Remove `engine` and `correlation`.")
        return cls(x, event, offset, weight, person, origin, basis, start, families.Binomial(_LINKS[type(link)]()))


class Glm(Regression):
    # Whether Newton's own maximum may stand when the cells are too many, because no one asked for this engine.
    optional = False

    def maximise(self, start: Floats, blocks: Shards[Block] | None = None) -> Maximum:
        maximum = super().maximise(start, blocks)
        if not maximum.basis.shape[1] or (self.optional and too_large(self)):
            return maximum
        cells = _DenseCells.of(self, blocks or self.blocks, maximum)
        model = GLM(cells.event, cells.x, cells.family, cells.offset, freq_weights=cells.weight)
        found = _converged(lambda: model.fit(maxiter=200, tol_criterion="params", atol=1e-9))
        return replace(maximum, theta=cells.origin + cells.basis @ found.params, log_likelihood=float(found.llf))


def fit_gee(regression: Regression, pooled: Maximum) -> Result:
    """`regression` has uncollapsed rows, and `pooled` is its maximum with no correlation."""
    if not pooled.basis.shape[1]:
        raise FitError("no term has an estimate.")
    cells = _DenseCells.of(regression, regression.blocks, pooled)
    starts = run_starts(cells.person)
    sizes = np.diff(starts, append=len(cells.person))
    if sizes.max() < 2:
        raise FitError("a correlation needs people with more than one period.")
    params, correlation = _gee(cells)

    # The estimating equations, with the inverse of an exchangeable matrix in closed form.
    eta = cells.x @ params + cells.offset
    mean = cells.family.link.inverse(eta)
    sd = np.sqrt(mean * (1 - mean))
    slopes, residual = cells.x * (cells.family.link.inverse_deriv(eta) / sd)[:, None], (cells.event - mean) / sd
    weight, shared = cells.weight[starts] / (1 - correlation), correlation / (1 + (sizes - 1) * correlation)
    totals, own = np.add.reduceat(slopes, starts), np.add.reduceat(slopes * residual[:, None], starts)
    scores = weight[:, None] * (own - totals * (shared * np.add.reduceat(residual, starts))[:, None])
    information = (slopes.T * weight.repeat(sizes)) @ slopes - (totals.T * (weight * shared)) @ totals

    def refit(multiplier: Floats) -> Refitted:
        blocks = regression.blocks.keep(lambda block: replace(block.reweighted(multiplier), person=block.person))
        found = regression.maximise(pooled.theta, blocks)
        again = _DenseCells.of(regression, blocks, found)
        found = regression.own(replace(found, theta=again.origin + again.basis @ _gee(again)[0]), pooled)
        return Refitted(found.estimate, found)

    maximum = replace(pooled, theta=cells.origin + cells.basis @ params)
    bread = cells.basis @ np.linalg.solve(information, cells.basis.T)
    by_person = Scores(cells.person[starts], scores @ np.linalg.pinv(cells.basis))
    result = regression.result(maximum, regression.report(maximum, bread, lambda: Shards.of(by_person), refit))
    result.log_likelihood, result.statistics["working_correlation"] = None, correlation
    return result


def _gee(cells: _DenseCells) -> tuple[Floats, float]:
    structure = Exchangeable()
    keys = {"family": cells.family, "cov_struct": structure, "offset": cells.offset, "weights": cells.weight}
    found = _converged(lambda: GEE(cells.event, cells.x, cells.person, **keys).fit(200, 1e-7, cells.start))
    correlation, longest = float(structure.dep_params), np.diff(run_starts(cells.person), append=len(cells.x)).max()
    if not -1 / (longest - 1) < correlation < 1:
        raise FitError(
            f"the working correlation is {correlation:.3g}, which {longest} periods of one person cannot all have. "
            "Remove `correlation`: errors by person allow for any."
        )
    return found.params, correlation


def _converged(fit: Callable[[], Any]) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            found = fit()
    except ValueError as error:
        raise FitError(f"statsmodels failed: {error}") from None
    if found is None or not found.converged or not np.isfinite(found.params).all():
        raise FitError("statsmodels did not converge. Remove `engine` or `correlation`.")
    return found
