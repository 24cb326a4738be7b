"""A search for the maximum that needs only scores, since a Hessian costs a pass over the data for each parameter.

The scores' outer product (Berndt and others 1974) gives the curvature, and the last few steps correct it as in BFGS.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from sojourn.models.core.arrays import Floats
from sojourn.models.core.newton import Evaluation
from sojourn.schemas.errors import FitError

T = TypeVar("T")
_MEMORY = 6
# In the units of the basis: the longest step along what is flat, and the longest that tells of the curvature nearby.
_STRIDE, _NEARBY = 1.5, 0.5


def climb(
    evaluate: Callable[[Floats], Evaluation],
    theta: Floats,
    basis: Floats,
    tolerance: float,
    iterations: int = 300,
) -> tuple[Floats, Evaluation]:
    """Moves along the columns of `basis`, each of which shifts a predictor by about 1, until little is left to gain.

    A parameter whose best value is infinite goes far enough that the rest of the way no longer matters.
    """
    now = evaluate(theta)
    if not np.isfinite(now.log_likelihood):
        raise FitError("the likelihood is zero or undefined at the starting values.")
    secants: list[tuple[Floats, Floats]] = []
    for _ in range(iterations):
        gradient, curvature = basis.T @ now.gradient, basis.T @ now.information @ basis
        for step, fall in secants[-_MEMORY:]:
            if step @ (expected := curvature @ step) > 0:
                curvature += np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / (step @ expected)
        step = _step(gradient, curvature)
        if gradient @ step < tolerance:
            return theta, now
        for _ in range(12):
            if now.log_likelihood <= (trial := evaluate(theta + basis @ step)).log_likelihood < np.inf:
                break
            step = step / 3
        else:
            # What is left is lost in the rounding of a large total.
            if gradient @ _step(gradient, curvature) < 1e-4:
                return theta, now
            if not secants:
                raise FitError("the fit did not converge: no step improves the likelihood, yet its slope is not zero.")
            secants = []
            continue
        fall = gradient - basis.T @ trial.gradient
        secants = [*secants, (step, fall)] if step @ fall > 0 and np.linalg.norm(step) < _NEARBY else []
        theta, now = theta + basis @ step, trial
    raise FitError(f"the fit did not converge in {iterations} iterations; the likelihood may have no maximum.")


def best_of(search: Callable[[Floats], T], starts: Iterable[Floats], height: Callable[[T], float]) -> T:
    """The highest result of the searches that converge. If none does, the first one's failure."""
    found, failures = [], []
    for start in starts:
        try:
            found.append(search(start))
        except FitError as error:
            failures.append(error)
    if not found:
        raise failures[0]
    return max(found, key=height)


def _step(gradient: Floats, curvature: Floats) -> Floats:
    """Newton's step, but that the flat directions together take one stride uphill."""
    values, vectors = np.linalg.eigh(curvature)
    values, slopes = np.maximum(np.abs(values), 1e-14 * np.abs(values).max() + 1e-300), vectors.T @ gradient
    flat = np.abs(slopes) > _STRIDE * values
    return np.asarray(vectors @ (slopes / (values + flat * np.linalg.norm(slopes[flat]) / _STRIDE)))
