"""Find the terms that a pulsar's noise model needs, by Bayes factors.

Let b(θ) be the Bayes factor of a term given the other terms' parameters θ. It is an integral over the term's
amplitude and index, which we do on a grid. The term's Bayes factor B is then the mean of b over the posterior
without the term, and 1 / B is the mean of 1 / b over the posterior with it (Dickey 1971, Ann. Math. Statist.
42, 204). So one posterior judges every term. We add or drop one at a time, until none is left to change.
"""

import json
import warnings
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.backend.evaluate import PulsarLikelihood
from enterprise_franken.backend.kernels import eliminate, response, usable_variance
from enterprise_franken.inference._convergence import diagnose
from enterprise_franken.inference._density import Density, density_of, sampled_model
from enterprise_franken.inference._pool import WorkerPool
from enterprise_franken.inference.mcmc import Run
from enterprise_franken.inference.noise._sampler import PulsarSampler
from enterprise_franken.models import Candidate, candidates_of, trial_model

#: A term is needed above this ln B, or odds of 20 to 1. Chance reaches B with a probability under 1 / B.
NEEDED = 3.0
_DRAWS, _ESS, _RHAT, _CHAINS, _LONGEST = 48, 60, 1.1, 2, 1500
_AMPLITUDES, _INDICES, _MOST_ROUNDS = 200, 7, 12
# A mean that fewer draws than this carry is only a rough one.
_FEW_DRAWS = 5
# One draw in so many will do to add or drop a term whose ln B is this far beyond `NEEDED`.
_FIRST_LOOK, _CLEARLY = 6, 2.0


class Evidence(NamedTuple):
    """One term's ln B, given the other chosen terms. If `rough`, too few draws carry it to fix its size."""

    ln_b: float
    error: float
    rough: bool

    def __str__(self) -> str:
        return f"ln B = {self.ln_b:.1f}" + (" or so" if self.rough else f" +- {self.error:.1f}")


@dataclass(frozen=True)
class ChosenTerms:
    """One pulsar's candidates, in the order in which they were tried."""

    pulsar: str
    terms: list[tuple[Candidate, bool, Evidence]]  # and whether each is needed
    converged: bool

    def text(self) -> str:
        """Its part of a noise-model file."""
        lines = [f"# {json.dumps(self.pulsar)}" + ": NOT CONVERGED" * (not self.converged)]
        for term, needed, evidence in self.terms:
            lines.append(f"# {term.name}: {evidence}, so it is {'needed' if needed else 'left out'}.")
            lines += [term.rule(self.pulsar, needed)] * (needed or term.is_default)
        return "\n".join(lines) + "\n"


def _likelihood(density: Density) -> PulsarLikelihood:
    if not density.pulsars:
        raise FrankenError(
            f"The terms cannot be chosen for a model that runs in enterprise: {density.split}."
        )
    return PulsarLikelihood(density.pulsars[0], np.zeros(0, dtype=int), density.context)


def _draws(pta: Any, seed: int, pool: WorkerPool) -> tuple[list[dict[str, float]], bool]:
    """A few draws of a short run, and whether it converged."""
    density = density_of(sampled_model(pta))
    if not density.names:
        return [{}], True
    run = Run(PulsarSampler(density, _likelihood(density), np.zeros(0)), _CHAINS, seed, pool)
    while True:
        run.sample_to_target()
        found = diagnose(rows := run.state.rows[..., : len(density.names)], density.names, _ESS, _RHAT)
        if found.converged or rows.shape[1] > _LONGEST:
            chosen = np.concatenate(rows)[np.linspace(0, rows[..., 0].size - 1, _DRAWS).astype(int)]
            return [dict(zip(density.names, row, strict=True)) for row in chosen], found.converged
        run.plan(found.shortfall.max(), found.rhat.max())


def _midpoints(low: float, high: float, count: int) -> np.ndarray:
    return low + (high - low) * (np.arange(count) + 0.5) / count


class _Judge:
    """Computes each candidate's conditional Bayes factor ln b(θ), in a model that has all the candidates."""

    def __init__(self, pta: Any, candidates: Sequence[Candidate]) -> None:
        self._density = density = density_of(sampled_model(pta))
        self._pulsar, prefix = _likelihood(density), density.pulsars[0].name  # type: ignore[index]
        self._places = {
            each.name: [density.names.index(f"{prefix}_{name}") for name in each.parameters]
            for each in candidates
        }
        self._absent = density.context.probes[0].copy()
        for each in candidates:  # Its amplitude, or its density, comes first.
            self._absent[self._places[each.name][0]] = each.absent
        self._variance = self._pulsar.variance_of(np.arange(self._pulsar.size))

    def _bounds(self, place: int) -> tuple[float, float]:
        priors = self._density.stock_priors
        return float(priors.lower[place]), float(priors.upper[place])

    def _vector(self, draw: Mapping[str, float]) -> np.ndarray:
        return np.array(
            [draw.get(name, value) for name, value in zip(self._density.names, self._absent, strict=True)]
        )

    def _used(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variance = np.asarray(self._variance(x))
        return np.flatnonzero(variance > 1e-100), variance

    def _of_wind(self, x: np.ndarray, place: int) -> float:
        """Return ln b of the solar wind's electron density, in which ln L is a parabola."""
        trials = np.tile(x, (3, 1))
        trials[:, place] = self._absent[place] + np.array([-5, 0, 5])
        unused = np.setdiff1d(np.arange(self._pulsar.size), self._used(x)[0])
        below, middle, above = (self._pulsar.on_common(each, unused).constant for each in trials)
        offsets = (_midpoints(*self._bounds(place), 10 * _AMPLITUDES) - self._absent[place]) / 5
        gains = 0.5 * (above - below) * offsets + 0.5 * (above + below - 2 * middle) * offsets**2
        return float(logsumexp(gains) - np.log(len(gains)))

    def _of_process(self, x: np.ndarray, gram: np.ndarray, places: list[int]) -> float:
        """Return ln b of a power-law process, on a grid of its amplitude and index.

        With Z = Fᵀ C⁻¹ F, X = Fᵀ C⁻¹ r and φ = a u, ln L gains Σ [a y² / (1 + a λ) - ln(1 + a λ)] / 2.
        Here λ are the eigenvalues of √u Z √u, and y is √u X along their vectors.
        """
        amplitude, index = places
        columns = next(own for indices, own in self._pulsar.processes if amplitude in indices)
        without = np.where(np.arange(len(x)) == amplitude, self._absent, x)
        used, variance = self._used(without)
        gone = np.setdiff1d(used, columns)
        rest = eliminate(gram, gone, np.append(columns, len(variance)), 1 / variance[gone])[1]
        weight, filtered = response(rest, 1 / usable_variance(np.maximum(variance[columns], 1e-60)))
        trials = np.tile(self._absent, (_INDICES, 1))
        trials[:, amplitude], trials[:, index] = 0.0, _midpoints(*self._bounds(index), _INDICES)
        roots = np.sqrt(np.asarray(self._variance(trials))[:, columns])
        values, vectors = np.linalg.eigh(weight * roots[..., None] * roots[:, None])
        sizes = 100.0 ** _midpoints(*self._bounds(amplitude), _AMPLITUDES)[:, None, None]
        # Directions that the timing model has taken are left with rounding alone.
        kept = values > 1e-14 * values[:, -1:]
        along, inner = kept * ((filtered * roots)[:, None] @ vectors)[:, 0], 1 + sizes * kept * values
        gains = 0.5 * (sizes * along**2 / inner - np.log(inner)).sum(axis=-1)
        return float(logsumexp(gains) - np.log(gains.size))

    @np.errstate(all="ignore")
    def ln_b(self, draw: Mapping[str, float]) -> dict[str, float]:
        x = self._vector(draw)
        gram = np.asarray(self._pulsar.gram(x).matrix)
        return {
            name: self._of_process(x, gram, places) if len(places) == 2 else self._of_wind(x, places[0])
            for name, places in self._places.items()
        }


def _averaged(ln_b: np.ndarray, is_in: bool) -> Evidence:
    terms = -ln_b if is_in else ln_b
    mean, effective = logsumexp(terms) - np.log(len(terms)), 1 / (softmax(terms) ** 2).sum()
    error = np.sqrt(max(1 / effective - 1 / len(terms), 0))
    return Evidence(float(-mean if is_in else mean), float(error), effective < min(_FEW_DRAWS, len(terms)))


def _changes(
    given: Sequence[Mapping[str, float]], chosen: frozenset[str], tried: list[frozenset[str]], margin: float
) -> tuple[dict[str, Evidence], list[frozenset[str]]]:
    """Return each term's evidence, and the sets of terms to try for those beyond `NEEDED` by `margin`."""
    found = {name: _averaged(np.array([b[name] for b in given]), name in chosen) for name in given[0]}
    order = sorted(found, key=lambda name: found[name].ln_b)
    # The strongest term that is lacking goes in first, since it may make others needless.
    lacking = [name for name in order[::-1] if name not in chosen and found[name].ln_b > NEEDED + margin]
    needless = [name for name in order if name in chosen and found[name].ln_b <= NEEDED - margin]
    # A term at the threshold could go in and out for ever.
    return found, [new for name in (*lacking, *needless) if (new := chosen ^ {name}) not in tried]


def _white_noise(
    psr: Any, options: Mapping[str, Any], candidates: Sequence[Candidate], seed: int, pool: WorkerPool
) -> dict[str, float]:
    """The medians of any free white noise, beside every candidate, since it would absorb a lacking one."""
    pta = trial_model(psr, options, candidates, {each.name for each in candidates}, {})
    free = [name for name in pta.param_names if name.endswith(("efac", "equad", "ecorr"))]
    draws = _draws(pta, seed, pool)[0] if free else []
    return {name: float(np.median([draw[name] for draw in draws])) for name in free}


def choose_terms(psr: Any, options: Mapping[str, Any], seed: int, pool: WorkerPool) -> ChosenTerms:
    """Choose a pulsar's terms. `options` are keywords of `curn`. Free white noise is fitted only once."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FrankenWarning)  # The model that is finally built gives them.
        candidates = candidates_of(psr, options)
        chosen, tried = frozenset(each.name for each in candidates if each.is_first), []
        seed = int(np.random.default_rng([seed, zlib.crc32(psr.name.encode())]).integers(2**31))
        white = _white_noise(psr, options, candidates, seed, pool)
        everything = {each.name for each in candidates}
        judge = _Judge(trial_model(psr, options, candidates, everything, white), candidates)
        while True:
            tried.append(chosen)
            draws, converged = _draws(
                trial_model(psr, options, candidates, chosen, white), seed + len(tried), pool
            )
            given = list(map(judge.ln_b, draws[::_FIRST_LOOK]))
            found, moves = _changes(given, chosen, tried, _CLEARLY)
            if not moves or len(tried) >= _MOST_ROUNDS:
                given += [judge.ln_b(draw) for number, draw in enumerate(draws) if number % _FIRST_LOOK]
                found, moves = _changes(given, chosen, tried, 0.0)
            if not moves or len(tried) >= _MOST_ROUNDS:
                terms = [(each, each.name in chosen, found[each.name]) for each in candidates]
                return ChosenTerms(psr.name, terms, converged and not moves)
            chosen = moves[0]
