"""Newton's method for a likelihood whose maximum may lie at infinity or on a ridge.

scipy and statsmodels stop somewhere on such a ridge and report the point as an estimate. Here the directions that the
data does not determine are found and named, and the other parameters are taken to their limits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sojourn.models.core.arrays import Flags, Floats
from sojourn.schemas.errors import FitError

EMPTY = "no estimate: no fitted row has this term"
COLLINEAR = "no estimate: collinear with earlier terms"
UNBOUNDED = "no finite estimate: its rows have no events or only events (separation), or do not determine it"

_MOST_ITERATIONS = 200
# A column is collinear when the earlier ones leave this share of its square unexplained: above rounding in X'X.
_COLLINEAR = 1e-11
# Bounds on the Newton decrement, which is twice the log-likelihood still to gain.
_NEAR, _CLOSE, _DONE = 1e-4, 1e-7, 1e-12
# Shares of the largest information: below the first it is lost in rounding, below the second in differencing.
_ROUNDING, _FLAT = 1e-11, 1e-9
# Information, as a share of X'WX: below the first it may be vanishing, and above the second it is an outlier's.
_SLIGHT, _VAST = 1e-2, 1e4


class Evaluation(NamedTuple):
    log_likelihood: float
    gradient: Floats
    # The negative Hessian.
    information: Floats


@dataclass(frozen=True)
class Maximum:
    """`theta` is finite throughout: 0 for a collinear term, and far along its way for one that diverges."""

    theta: Floats
    log_likelihood: float
    information: Floats
    # Why each parameter with no estimate has none.
    notes: dict[int, str]
    # Columns that span the directions the data determines, those that diverge, and those that change nothing.
    basis: Floats
    unbounded: Floats
    null: Floats
    iterations: int

    @property
    def n_parameters(self) -> int:
        return int(self.basis.shape[1] + self.unbounded.shape[1])

    @property
    def estimate(self) -> Floats:
        """`theta`, with NaN where there is no estimate."""
        return np.where(np.isin(np.arange(len(self.theta)), list(self.notes)), np.nan, self.theta)

    def inverse(self, information: Floats | None = None) -> Floats:
        """The inverse of the observed information, or of another, over the directions that are determined."""
        reduced = self.basis.T @ (self.information if information is None else information) @ self.basis
        return np.asarray(self.basis @ np.linalg.solve(reduced, self.basis.T))

    def turned(self, turn: Floats, full: "Maximum | None" = None) -> "Maximum":
        """In the parameters turn @ theta. `full` is the full sample's maximum, if this is a replicate's."""
        notes = dict(self.notes)
        if full is not None and self.null.shape[1] > full.null.shape[1]:
            # A replicate that empties a reference level changes what the other levels' terms mean.
            moved = [(m.null != 0).any(axis=1) for m in (self, full)]
            notes |= {int(j): "" for j in np.flatnonzero(moved[0] & ~moved[1])}
        for j, note in self.notes.items():
            if self.theta[j]:
                notes |= {int(i): note for i in np.flatnonzero(turn[:, j]) if i not in notes}
        theta, unbounded, null = (turn @ part for part in (self.theta, self.unbounded, self.null))
        return replace(self, theta=theta, notes=notes, unbounded=unbounded, null=null)


def independent(gram: Floats, share: float = _COLLINEAR) -> tuple[Flags, Floats]:
    """The columns that earlier ones do not explain, as R picks them, and a basis of them with B' gram B = I."""
    size = len(gram)
    kept, inverse, rank = np.zeros(size, dtype=bool), np.zeros((size, size)), 0
    for column in range(size):
        earlier = inverse[:rank, :column]
        shared = earlier @ gram[:column, column]
        left = gram[column, column] - shared @ shared
        if left > share * gram[column, column]:
            inverse[rank, :column], inverse[rank, column] = -(shared @ earlier), 1
            inverse[rank] /= np.sqrt(left)
            kept[column], rank = True, rank + 1
    return kept, inverse[:rank].T


def maximise(
    evaluate: Callable[[Floats], Evaluation],
    start: Floats,
    gram: Floats | None = None,
    reach: Callable[[Floats], float] | None = None,
) -> Maximum:
    """Maximise a log-likelihood whose weights have a mean near 1.

    `gram` is X'WX, with n / (typical size)^2 on the diagonal for a parameter that is no coefficient. It finds the
    collinear terms and sets the scale, so outliers must not dominate it. `reach` says how far a step moves the
    linear predictor, at most.
    """
    gram = np.eye(len(start)) if gram is None else gram
    kept, whole = independent(gram)
    # A start that uses collinear columns is projected onto the others.
    theta = start.astype(float) if kept.all() else whole @ (whole.T @ (gram @ start))
    now = _quietly(evaluate, theta)
    if not _finite(now):
        raise FitError("the likelihood is zero or undefined at the starting values.")
    basis, unbounded = whole, whole[:, :0]
    before: Floats | None = None
    checked, stride, decrement = False, 5.0, np.inf
    for iteration in range(1, _MOST_ITERATIONS + 1):  # noqa: B007
        if not basis.shape[1]:
            break
        if not unbounded.shape[1]:
            basis = _rescaled(whole, gram, kept, now.information)
        gradient, information = basis.T @ now.gradient, basis.T @ now.information @ basis
        values, vectors = np.linalg.eigh(information)
        floor = max(_ROUNDING * np.abs(values).max(), 1e-300)
        step = vectors @ ((vectors.T @ gradient) / np.maximum(np.abs(values), floor))
        last, decrement = decrement, float(gradient @ step)
        if decrement < _CLOSE and before is not None and not checked:
            if values[0] < -1e3 * floor:
                raise FitError("the fit stopped where the likelihood is flat but has no maximum.")
            lost, rest = _vanishing(values, vectors, basis.T @ before @ basis)
            # An outlier's share falls away just as separated rows' does, but it leaves the others' behind.
            checked = not (np.diag(lost.T @ information @ lost) > _SLIGHT).any()
            if lost.shape[1] and checked:
                theta, now = _search(evaluate, theta, now, 25 * basis @ (lost @ (lost.T @ step))) or (theta, now)
                basis, unbounded = basis @ rest, np.hstack([unbounded, basis @ lost])
                before, checked = None, False
                continue
        # Rounding in the gradient can hold the decrement just above its goal.
        if checked and (decrement < _DONE or last / 2 < decrement < 1e3 * _DONE):
            theta = theta + basis @ step
            break
        move = basis @ step
        if reach is not None and decrement > _CLOSE and (far := reach(move)) > stride:
            # A full step can throw a small cell so far that it takes dozens to return.
            move, stride = move * stride / far, 2 * stride
        found = _search(evaluate, theta, now, move)
        if found is None and decrement >= _CLOSE:
            raise FitError("the fit did not converge: no step improves the likelihood, yet its slope is not zero.")
        if found is None and checked:
            break
        before, checked = (now.information, checked) if decrement < _NEAR else (None, False)
        theta, now = found or (theta, now)
    else:
        raise FitError(
            f"the fit did not converge in {_MOST_ITERATIONS} iterations; the likelihood may have no maximum."
        )
    notes = {int(j): COLLINEAR if gram[j, j] > 0 else EMPTY for j in np.flatnonzero(~kept)}
    diverges = (unbounded**2).sum(axis=1) > 1e-9 * (whole**2).sum(axis=1)
    notes |= {int(j): UNBOUNDED for j in np.flatnonzero(diverges)}
    null = np.eye(len(theta))[:, ~kept] - whole @ (whole.T @ gram[:, ~kept])
    size = np.sqrt(np.diag(gram))
    null[np.abs(null) * size[:, None] < 1e-7 * size[~kept]] = 0
    unbounded = unbounded * diverges[:, None]
    return Maximum(theta, float(now.log_likelihood), now.information, notes, basis, unbounded, null, iteration)


def _rescaled(basis: Floats, gram: Floats, kept: Flags, information: Floats) -> Floats:
    """Shorter in any parameter that an outlier holds so fast that the others' information is lost beside it."""
    own = np.abs(np.diag(information))
    held = kept & (own > 100 * _VAST * np.diag(gram))
    if not held.any():
        return basis
    return independent((gram + np.diag(own * held)) * np.outer(kept, kept))[1]


def _vanishing(values: Floats, vectors: Floats, before: Floats) -> tuple[Floats, Floats]:
    """Orthonormal directions whose information is going to zero, and the rest.

    Near a true maximum the information stands still. Towards infinity each Newton step divides it by about e,
    and across a curved ridge by more.
    """
    flat = values <= max(_FLAT * min(values[-1], _VAST), 1e-15 * values[-1], 1e-300)
    whitened = vectors[:, ~flat] / np.sqrt(values[~flat])
    ratios, turned = np.linalg.eigh(whitened.T @ before @ whitened)
    lost = np.hstack([vectors[:, flat], whitened @ turned[:, np.abs(ratios) > 1.4]])
    if not lost.shape[1]:
        return lost, vectors
    complete = np.linalg.qr(lost, mode="complete").Q
    return complete[:, : lost.shape[1]], complete[:, lost.shape[1] :]


def _search(
    evaluate: Callable[[Floats], Evaluation], theta: Floats, now: Evaluation, move: Floats
) -> tuple[Floats, Evaluation] | None:
    rounding = 1e-12 * max(abs(now.log_likelihood), 1)
    for _ in range(30):
        trial = _quietly(evaluate, theta + move)
        if _finite(trial) and trial.log_likelihood >= now.log_likelihood - rounding:
            return theta + move, trial
        move = move / 3
    return None


def _quietly(evaluate: Callable[[Floats], Evaluation], theta: Floats) -> Evaluation:
    with np.errstate(all="ignore"):
        return evaluate(theta)


def _finite(evaluation: Evaluation) -> bool:
    return all(np.isfinite(part).all() for part in evaluation)
