"""The chance of each reported history, by the forward recursion of a hidden Markov model, and its exact scores.

The hidden state is the true state with its time of entry. One backward pass gives all the scores.
"""

import numpy as np
from scipy import special

from sojourn.models.core.arrays import Floats
from sojourn.models.kinds.semi_markov.clocks import Clock, Cohorts, Mass, Memoryless
from sojourn.models.kinds.semi_markov.histories import HistoryChunk
from sojourn.models.kinds.semi_markov.process import HiddenProcess

# Waves after which a mass is scaled back to 1, long before it could underflow.
_RESCALED = 12


def log_likelihoods(process: HiddenProcess, cells: int, theta: Floats, chunk: HistoryChunk) -> tuple[Floats, Floats]:
    """For each history, its log-likelihood and a column of scores."""
    memoryless = process.distribution == "exponential"
    clock: Clock = Memoryless(process, theta, chunk) if memoryless else Cohorts(process, theta, chunk, cells)
    size, last, tracks = chunk.size, len(chunk.times) - 1, 1 + process.seams
    table, opening = process.emissions(theta), process.first_chances(theta, chunk.x)[:, chunk.pattern[0]]
    emitted = table[:, chunk.reports]
    if process.seams:
        emitted[:, chunk.closes] *= np.repeat(special.expit([-theta[-1], theta[-1]]), size)

    def total(mass: Mass) -> Floats:
        return np.asarray(np.sum([part.sum(axis=0) for part in mass], axis=0).reshape(tracks, size).sum(axis=0))

    def report(wave: int, mass: Mass) -> None:
        for state, part in zip(clock.states, mass, strict=True):
            part *= emitted[state, wave]

    def join(wave: int, mass: Mass) -> None:
        """After an interview it no longer matters whether that was a copy."""
        for part in mass if chunk.closes[wave] and wave < last else ():
            part[:, :size] += part[:, size:]
            part[:, size:] = part[:, :size]

    start = clock.start(np.tile(opening, tracks))
    mass, value = [part.copy() for part in start], np.zeros(size)
    for wave in range(last + 1):
        mass = clock.forward(wave - 1, mass) if wave else mass
        if wave and not wave % _RESCALED:
            value += np.log(scale := total(mass))
            emitted[:, wave] /= np.tile(scale, tracks)
        report(wave, mass)
        join(wave, mass)
    value += np.log(scale := total(mass))

    slopes = [np.tile(1 / scale, (len(part), tracks)) for part in mass]
    posterior, by_step = np.zeros_like(emitted), np.zeros((last, len(process.moves), tracks * size))
    by_extra = np.zeros((*process.extras(theta).shape, tracks * size))
    for wave in range(last, 0, -1):
        report(wave, slopes)
        slopes, posterior[:, wave], scores = clock.backward(wave - 1, slopes)
        by_step[wave - 1], by_extra = scores[:, 0], by_extra + scores[:, 1:]
        join(wave - 1, slopes)
    report(0, slopes)
    joint = [part * slope for part, slope in zip(start, slopes, strict=True)]
    for state, part in zip(clock.states, joint, strict=True):
        posterior[state, 0] += part.sum(axis=0)
    if isinstance(first := clock.start_scores(joint), np.ndarray):
        by_step[0], by_extra = by_step[0] + first[:, 0], by_extra + first[:, 1:]

    def both(values: Floats) -> Floats:
        return values[..., :size] + values[..., size:] if process.seams else values

    x, by_step = chunk.x[chunk.pattern], both(by_step.sum(axis=0, keepdims=True) if chunk.steady else by_step)
    by_move = np.concatenate([np.einsum("smn,snp->mpn", by_step, x), both(by_extra)], axis=1)
    by_opening = (both(posterior[:, 0]) - opening)[process.opening[1:], None] * x[0].T
    by_chance = [
        both((posterior[a] * ((chunk.reports == b) - table[a, b] * (chunk.reports >= 0))).sum(axis=0))
        for a, b in process.mistakes
    ]
    if process.seams:
        copies = posterior[:, chunk.closes, size:].sum(axis=(0, 1))
        by_chance.append(copies - special.expit(theta[-1]) * chunk.closes.sum())
    return value, np.vstack([by_move.reshape(-1, size), by_opening.reshape(-1, size), *by_chance])
