"""The EM algorithm of Lu and Weidman's (3.4).

The E-step is a quadrature. The M-step is one Newton step on the expected complete-data log-likelihood, which converges
as fast as a full one (Lange 1995). Steps are extrapolated by Anderson's method where that gains more (Henderson and
Varadhan 2019). No step that lowers the log-likelihood is taken.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sojourn.models.core.arrays import Floats
from sojourn.models.core.newton import Evaluation

_MOST_ITERATIONS = 300
# Twice the gain that the M-step expects.
_DONE = 1e-9
_MEMORY = 5


class Path(NamedTuple):
    theta: Floats
    # At the start, and after each iteration.
    log_likelihoods: list[float]
    converged: bool


def expectation_maximisation(e_step: Callable[[Floats], Evaluation], start: Floats, basis: Floats) -> Path:
    """`e_step` gives the log-likelihood with the expected score and information of the complete data.

    The search keeps to the span of the columns of `basis`, which should be on like scales.
    """
    place = np.zeros(basis.shape[1])
    with np.errstate(all="ignore"):
        now = e_step(start)
        trace = [now.log_likelihood]
        seen: list[tuple[Floats, Floats]] = []
        for _ in range(_MOST_ITERATIONS if _finite(now) else 0):
            gradient = basis.T @ now.gradient
            values, vectors = np.linalg.eigh(basis.T @ now.information @ basis)
            values = np.maximum(np.abs(values), 1e-12 * np.abs(values).max())
            step = vectors @ ((vectors.T @ gradient) / values)
            # In a large sample the last gains are lost in the rounding of the total.
            if gradient @ step < max(_DONE, 1e-14 * abs(now.log_likelihood)):
                return Path(start + basis @ place, trace, True)
            seen = [*seen[-_MEMORY:], (place, step)]
            for move in _moves(seen, vectors * np.sqrt(values)):
                trial = e_step(start + basis @ (place + move))
                if _finite(trial) and trial.log_likelihood > now.log_likelihood:
                    place, now = place + move, trial
                    trace.append(now.log_likelihood)
                    break
                seen = seen[-1:]
            else:
                return Path(start + basis @ place, trace, bool(gradient @ step < 1e-6))
    return Path(start + basis @ place, trace, False)


def _moves(seen: list[tuple[Floats, Floats]], metric: Floats) -> Iterator[Floats]:
    """The extrapolated step, then the plain one, then ever shorter ones."""
    step = seen[-1][1]
    if len(seen) > 1:
        places, steps = (np.diff(np.array(part), axis=0) for part in zip(*seen, strict=True))
        mix = np.linalg.lstsq((steps @ metric).T, step @ metric, rcond=1e-8)[0]
        yield step - mix @ (places + steps)
    for shortened in range(12):
        yield step / 3**shortened


def _finite(evaluation: Evaluation) -> bool:
    return all(np.isfinite(part).all() for part in evaluation)
