"""From covariances to precoders of a few streams."""

import numpy as np

from cobeam.arrays import ComplexArray, RealArray
from cobeam.underlay.problem import Problem


def recover(
    problem: Problem, covariances: ComplexArray, streams: int, draws: int, seed: int
) -> tuple[float, ComplexArray]:
    """Feasible (stations, users, antennas, streams) beams, and their objective.

    Each user gets the best of the principal eigenvectors and `draws` mixtures of all eigenvectors
    with random phases. A candidate that leaks too much is scaled down rather than dropped.
    """
    values, vectors = np.linalg.eigh(covariances)
    values = np.where(values > 1e-12 * values[..., -1:], values, 0)[..., ::-1]
    roots = vectors[..., ::-1] * np.sqrt(values)[..., None, :] * problem.real[:, None, :, None]
    principal = roots @ np.eye(roots.shape[-1], streams)
    best, merit = principal.copy(), _merit(problem, principal)
    random = np.random.default_rng(seed)
    exact = values[..., streams:].sum(axis=-1) == 0  # such a covariance keeps its factor
    for _ in range(0 if exact.all() else draws):
        phases = np.exp(2j * np.pi * random.random(best.shape))
        candidate = roots @ phases / np.sqrt(streams)
        candidate[exact] = principal[exact]
        better = (found := _merit(problem, candidate)) > merit
        best[:, better], merit[better] = candidate[:, better], found[better]
    return max(_feasible(problem, best), _feasible(problem, principal), key=lambda pair: pair[0])


def _merit(problem: Problem, beams: ComplexArray) -> RealArray:
    covariances = beams @ beams.conj().mT
    received = problem.received(covariances)
    worth = problem.worth(covariances, received).clip(0) * problem.within_leakage(received)
    return np.asarray(worth.sum(axis=0))


def _feasible(problem: Problem, beams: ComplexArray) -> tuple[float, ComplexArray]:
    scale, worth = problem.scales(beams @ beams.conj().mT)
    return float((scale * worth).sum()), beams * np.sqrt(scale)[..., None, None]
