"""From a model's rows to its result: the fit, what stands beside it, and the checks on it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats
from sojourn.models.core.climb import best_of
from sojourn.models.core.newton import Maximum
from sojourn.models.core.regression import Block
from sojourn.models.core.result import Result, curve
from sojourn.models.kinds.discrete.frailty import add_frailty_test
from sojourn.models.kinds.left_truncated.fitting import Truncated
from sojourn.models.kinds.left_truncated.frailty import Frailty
from sojourn.models.kinds.left_truncated.independent import Independent
from sojourn.models.kinds.left_truncated.shortcuts import as_new, dropped, law_test
from sojourn.models.kinds.left_truncated.spells import COUNT_TERMS
from sojourn.models.laws.log_time import LogLogistic
from sojourn.models.laws.scaled import Scaled
from sojourn.schemas.errors import FitError

# In standard errors: two estimates that are nearer than this agree.
_AGREED = 0.01
_NEEDS = {
    "loglogistic": ' A steady inflow needs a finite mean, so a log-logistic shape above 1; elapsed = "same" does not.',
    "compound_exponential": " This law needs a hazard that falls; under a steady inflow, also a variance below 1.",
    "polynomial": " Every spell must end, which rules out a log-hazard that turns down for good.",
}


def estimate(regression: Truncated, level: float, *, any_unknown: bool, em: bool) -> Result:
    """`level` is a first guess at the linear predictor, and `any_unknown` says that some spell is left-censored."""
    model, size = regression.model, len(regression.terms.names)
    spells = model.spells
    own, law = regression.n_own, spells.baseline
    starts = [regression.start(level, extra)[:own] for extra in (law.starts if isinstance(law, Scaled) else [()])]
    shortcuts = {"new": _shortcut(regression, as_new, starts)}
    if shortcuts["new"] is not None and not isinstance(law, Scaled):
        starts = [shortcuts["new"].theta[:own].copy()]
    shortcuts["dropped"] = _shortcut(regression, dropped, starts) if any_unknown else None
    needs_mean = any_unknown and spells.elapsed == "stationary" and isinstance(law, LogLogistic)
    if needs_mean:
        starts[0][size] = max(starts[0][size], np.log(1.3))
    later = [0.0, 0.0] * spells.counted + [_first_sd(regression, starts[0])] * isinstance(model, Frailty)
    try:
        maximum, error, start = best_of(
            lambda start: (*regression.accurate_maximum(start), start),
            [np.append(start, later) for start in starts],
            lambda found: found[0].log_likelihood,
        )
    except FitError as failure:
        raise FitError(f"{failure}{_NEEDS.get(spells.distribution, '') * any_unknown}") from None
    _require_shape(regression, maximum)
    path = regression.em(start, maximum) if em else None
    if path is not None and path.log_likelihoods[-1] > maximum.log_likelihood + 1e-3:
        first, (maximum, error) = maximum, regression.accurate_maximum(path.theta)
        _require_shape(regression, maximum)
        warnings = [f"The likelihood has a second, lower maximum, of {first.log_likelihood:.2f}."]
    else:
        warnings = []

    result = regression.result(maximum, regression.estimates(maximum))
    result.warnings += warnings
    result.statistics["quadrature_error"] = error
    if path is not None:
        apart = path.theta - maximum.theta
        distance = float(np.sqrt(abs(apart @ maximum.information @ apart)))
        result.statistics |= {"em_iterations": len(path.log_likelihoods) - 1, "em_distance": distance}
        result.curves.append(curve("em", "log_likelihood", np.arange(len(path.log_likelihoods)), path.log_likelihoods))
        if not distance < _AGREED:
            cause = "the likelihood has a second, lower maximum" if path.converged else "it did not converge"
            result.warnings.append(f"EM stopped {distance:.2g} standard errors from the estimate: {cause}.")
    if isinstance(model, Frailty):
        _test_frailty(regression, maximum, result)
    if any_unknown:
        _set_beside(regression, maximum, shortcuts, result)
        result.tables["elapsed"] = _elapsed(regression, maximum, result)
    if needs_mean and shortcuts["dropped"] is not None and shortcuts["dropped"].estimate[size] <= 0:
        result.warnings.append(
            "The spells whose start is known have a log-logistic shape of 1 or less, and so an infinite mean. A steady "
            "inflow then has no law of elapsed time, and the fit was forced to a shape above 1."
        )
    return result


def _require_shape(regression: Truncated, maximum: Maximum) -> None:
    """Without the shape and the frailty's sd, no coefficient means anything."""
    size = len(regression.terms.names)
    if lost := [regression.names[j] for j in maximum.notes if j >= size and regression.names[j] not in COUNT_TERMS]:
        raise FitError(f"the data does not determine {lost[0]}: it needs more spells that end, at different times.")


def _first_sd(regression: Truncated, theta: Floats) -> float:
    """A moderate frailty: 0.6 on the log-hazard scale."""
    return 0.6 / max(regression.model.spells.standard(theta[len(regression.terms.names) :]).shape, 1)


def _shortcut(regression: Truncated, treat: Callable[[Block], Block], starts: list[Floats]) -> Maximum | None:
    """The same baseline and frailty, fitted the usual way. None if that has no estimate."""
    model = replace(regression.model, spells=replace(regression.model.spells, counted=False))
    blocks = regression.blocks.view(treat)
    try:
        from_start = partial(regression.maximise, blocks=blocks, model=Independent(model.spells))
        maximum = best_of(from_start, starts, lambda found: found.log_likelihood)
        if isinstance(model, Frailty):
            maximum = regression.maximise(np.append(maximum.theta, _first_sd(regression, maximum.theta)), blocks, model)
    except (FitError, np.linalg.LinAlgError):
        return None
    shapeless = any(len(regression.terms.names) <= j < regression.n_own for j in maximum.notes)
    return maximum if maximum.basis.shape[1] and not shapeless else None


def _set_beside(regression: Truncated, maximum: Maximum, shortcuts: dict[str, Maximum | None], result: Result) -> None:
    found = {name: {} if fit is None else regression.in_formula_terms(fit) for name, fit in shortcuts.items()}
    for term in regression.names[: regression.n_own]:
        result.statistics |= {f"if_{name}[{term}]": found[name].get(term) for name in ("dropped", "new")}
    without = shortcuts["dropped"]
    if without is None or isinstance(regression.model, Frailty) or regression.model.spells.counted:
        return
    result.statistics |= (test := law_test(regression, maximum, without))
    if test and (test["law_p_value"] or 0) < 0.01:
        result.warnings.append(
            f"The estimate differs from the one that drops the left-censored spells (p = {test['law_p_value']:.2g}): "
            "the law of elapsed time or the baseline is wrong, or people differ in ways that the formula omits."
        )


def _test_frailty(regression: Truncated, maximum: Maximum, result: Result) -> None:
    try:
        pooled = regression.maximise(maximum.theta[:-1], model=Independent(regression.model.spells)).log_likelihood
    except FitError:
        return
    add_frailty_test(regression.sample, result, pooled)


def _elapsed(regression: Truncated, maximum: Maximum, result: Result) -> pl.DataFrame:
    keys = pl.concat(regression.rows.map(lambda frame: frame.filter(pl.col("_left") == 1).select("person_id", "spell")))
    expected = regression.expected_elapsed(maximum)
    if infinite := int(np.isposinf(expected).sum()):
        result.statistics["n_elapsed_infinite"] = infinite
        result.warnings.append(
            f"The expected elapsed time of {infinite:,} spells is infinite, and stored as NULL: the tail is too heavy."
        )
    return keys.with_columns(expected_elapsed=expected)
