"""Add intermediate densities and draws, each where it helps most, until ln B is known well enough."""

import math
import numbers
import os
import secrets
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import expit, logit

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.backend import CompiledModel, find_device
from enterprise_franken.inference._convergence import USUAL_ESS, variance_of_mean
from enterprise_franken.inference._density import Density, density_of, sampled_model
from enterprise_franken.inference._parallel import abort_together, world
from enterprise_franken.inference._pool import WorkerPool, worker_pool
from enterprise_franken.inference._posterior import Posterior
from enterprise_franken.inference._sampling import run_posterior
from enterprise_franken.inference._settings import PosteriorSettings
from enterprise_franken.inference.array import (
    Influence,
    OneStage,
    TwoStages,
    noise_of,
    sampling_of,
    variance_of,
)
from enterprise_franken.inference.evidence._estimate import Bridge, bridge
from enterprise_franken.inference.evidence._interpolation import check_comparable
from enterprise_franken.inference.evidence._path import Path
from enterprise_franken.inference.evidence._path_point import PathPoint
from enterprise_franken.inference.noise import Noise, remember_noise

# Below the first overlap a bridge's error cannot be trusted. Below the second, adding an intermediate
# density costs less than adding draws.
_LEAST_OVERLAP, _POOR_OVERLAP = 0.04, 0.15
_MOST_POINTS, _MOST_DRAWS = 40, 200_000
_INTERMEDIATE_ESS, _INTERMEDIATE_CHAINS = 100, 4

_Given = Posterior | str | os.PathLike[str] | None


@dataclass(frozen=True)
class BayesFactor:
    """What `bayes_factor` returns.

    Attributes:
        ln_b: The natural log of the first model's evidence over the second's.
        error: Its standard error, with the part that the stored noise draws add.
        converged: Whether both posteriors converged, and the error is as small as was asked.
        posteriors: Those of the first model and of the second.
    """

    ln_b: float
    error: float
    converged: bool
    posteriors: tuple[Posterior, Posterior]

    def __repr__(self) -> str:
        return f"ln B = {self.ln_b:.2f} +- {self.error:.2g}" + ("" if self.converged else " (not converged)")


def bayes_factor(
    pta: Any,
    against: Any,
    *,
    error: float = 0.1,
    seed: int | None = None,
    device: Any = None,
    posteriors: _Given | Sequence[_Given] = None,
    noise: Noise | str | os.PathLike[str] | None = None,
) -> BayesFactor:
    """The Bayes factor of `pta` over `against`, two models of the same data.

    Under `mpiexec`, every rank must make the same call.

    Args:
        pta: Such as `models.hd(psrs)`.
        against: Such as `models.curn(psrs)`. Parameters with the same name are taken to be the same.
        error: The standard error of ln B to reach.
        seed: The same seed gives the same result.
        device: Such as "cpu" or "cuda:1". The default is each PTA's.
        posteriors: A `Posterior` or folder of either model, or one of each, which saves sampling it.
        noise: What `sample_noise` returned, or its folder. Both models must have those noise terms.
    """
    return run_bayes_factor(pta, against, error, seed, device, posteriors, world(), Noise.of(noise))


def run_bayes_factor(
    pta: Any,
    against: Any,
    error: float,
    seed: int | None,
    device: Any,
    posteriors: Any,
    comm: Any,
    noise: Noise | None = None,
) -> BayesFactor:
    """Do the work of `bayes_factor` on the MPI ranks of `comm`."""
    if not (isinstance(error, numbers.Real) and float(error) > 0):
        raise FrankenError(f"error must be a positive number, such as 0.1, not {error!r}.")
    PosteriorSettings(seed=seed)
    seed, device = comm.bcast(secrets.randbits(32) if seed is None else int(seed)), find_device(device)
    models = sampled_model(against), sampled_model(pta)
    check_comparable(models)
    given = _matched(models, posteriors)
    with abort_together(comm, spare=(FrankenError, KeyboardInterrupt)):
        for end, model in enumerate(models):
            settings = PosteriorSettings(seed=_child(seed, end))
            given[end] = given[end] or run_posterior(
                model, None, settings, device, comm, given[1 - end], noise
            )
        lower, upper = filter(None, given)
        with worker_pool(comm, device or models[1].device) as pool:
            ln_b, found, fault = _BridgeSampler(models, (lower, upper), seed, pool, noise, error).estimate()
    if fault:
        warnings.warn(
            f"ln B = {ln_b:.2f} +- {found:.2g} has not converged: {fault}.", FrankenWarning, stacklevel=3
        )
    return BayesFactor(ln_b, found, not fault, (upper, lower))


def _child(seed: int, number: int) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=(3, number)).generate_state(1)[0])


def _matched(models: Sequence[CompiledModel], posteriors: Any) -> list[Posterior | None]:
    matched: list[Posterior | None] = [None, None]
    for given in posteriors if isinstance(posteriors, list | tuple) else [posteriors]:
        if given is None:
            continue
        posterior = Posterior.load(given) if isinstance(given, str | os.PathLike) else given
        if not isinstance(posterior, Posterior):
            raise FrankenError(
                f"posteriors takes what sample_posterior returns, not a {type(given).__name__}."
            )
        free = [end for end in (1, 0) if matched[end] is None]
        reasons = {end: posterior._record.difference(density_of(models[end])) for end in free}
        if None not in reasons.values():
            said = "; ".join(f"for {('against', 'pta')[end]}, {reason}" for end, reason in reasons.items())
            raise FrankenError(
                f"A given posterior is of neither model that lacks one: {said or 'give at most two'}."
            )
        matched[next(end for end, reason in reasons.items() if reason is None)] = posterior
    return matched


def _middle(low: float, high: float) -> float:
    """Return a t between two others, halfway in logit t: a process matters by the log of its weight."""
    if low == 0 or high == 1:
        return 0.5 if high - low == 1 else high / 5 if low == 0 else 1 - (1 - low) / 5
    return float(expit((logit(low) + logit(high)) / 2))


class _BridgeSampler:
    """Estimates ln B as the sum of Bennett's estimates between neighbouring densities on the path."""

    def __init__(
        self,
        models: tuple[CompiledModel, CompiledModel],
        posteriors: tuple[Posterior, Posterior],
        seed: int,
        pool: WorkerPool,
        noise: Noise | None,
        wanted: float,
    ) -> None:
        # The bound on what each ln L leaves out. On real data its scatter is 30 times less, and its mean 200.
        self._wanted, self._negligible = wanted, min(wanted, 0.1) / 2
        self._posteriors, self._seed, self._pool, self._noise = posteriors, seed, pool, noise
        self._path = Path(models, [posterior.samples for posterior in posteriors])
        self._densities = [density_of(model) for model in models]
        self._converged = all(posterior.converged for posterior in posteriors)
        self._known = [noise_of(posterior) for posterior in posteriors]
        self._points = [self._end(0), self._end(1)]

    def _end(self, end: int) -> PathPoint:
        posterior, density = self._posteriors[end], self._densities[end]
        record, draws, samples = posterior._record, posterior._draws, posterior.samples
        known = [self._known[end], self._known[1 - end]]
        sample = partial(
            sampling_of, density, record.chains, record.seed, self._pool, noise=self._noise, known=known
        )
        saved = posterior
        if draws.noise and self._converged:
            # The error of ln B needs the noise draws that are behind each of the posterior's draws.
            if np.any(draws.earlier_first_stage):
                own = replace(draws, rows=draws.rows[:, draws.earlier :], earlier=0, earlier_first_stage=0.0)
                saved = Posterior(record, own, posterior._state, self._known[end])
            found = sample(saved=saved)
            samples = saved.samples
            if not (isinstance(found, TwoStages) and found.continues):
                found = sample(near=posterior._interleaved())
                samples = found.converge(record.ess).rows[..., :-1]
            return self._point(end, samples, lambda: found)
        return self._point(end, samples, partial(sample, saved=saved), lazy=True)

    def _point(self, end: int, samples: np.ndarray, sample: Any, lazy: bool = False) -> PathPoint:
        complete = partial(self._path.completed, end, seed=self._seed)
        point = PathPoint(
            end, self._path.at_end(end, self._negligible), samples, sample, complete, self._pool
        )
        if not lazy:
            self._share(point.sampling)
        return point

    def _share(self, sampling: OneStage | TwoStages) -> None:
        """Let every density look up the matrices of these noise draws."""
        self._known.insert(0, sampling.noise)
        for density in self._densities:
            for noise in self._known:
                remember_noise(density, noise)

    def _between(self, lower: PathPoint, upper: PathPoint) -> PathPoint:
        t = _middle(lower.t, upper.t)
        density: Density = self._path.between(t)
        near = np.random.default_rng(0).permutation(np.vstack([*lower.samples, *upper.samples]))
        seed = _child(self._seed, len(self._points))
        sampling = sampling_of(density, _INTERMEDIATE_CHAINS, seed, self._pool, known=self._known, near=near)
        draws = sampling.converge(_INTERMEDIATE_ESS)
        self._converged &= draws.finished and not draws.fault
        self._densities.append(density)
        point = PathPoint(
            t,
            partial(density.lnposterior, negligible=self._negligible),
            draws.rows[..., :-1],
            lambda: sampling,
            lambda same: same,
            self._pool,
        )
        self._share(point.sampling)
        return point

    def _bridges(self) -> tuple[list[Bridge], np.ndarray, dict[tuple[str, int], float]]:
        """Return each neighbouring pair's estimate, and the variance of ln B by density and by noise run."""
        bridges = [
            bridge(*(point.values(upper) - point.values(lower) for point in (lower, upper)))
            for lower, upper in pairwise(self._points)
        ]
        from_above = [*(each.from_lower for each in bridges), np.zeros(1)]
        from_below = [np.zeros(1), *(each.from_upper for each in bridges)]
        terms = [above + below for above, below in zip(from_above, from_below, strict=True)]
        # Densities that use the same stored noise draws have correlated errors.
        parts: dict[tuple[str, int], list[Influence]] = {}
        for point, values in zip(self._points, terms, strict=True):
            for key, influence in point.influences(values).items() if "sampling" in vars(point) else ():
                parts.setdefault(key, []).append(influence)
        first_stage = {}
        for key, each in parts.items():
            total = np.zeros(max(part.shape for part in each))
            for part in each:
                total[..., : part.shape[-1]] += part
            first_stage[key] = variance_of(total)
        return bridges, np.array(list(map(variance_of_mean, terms))), first_stage

    def _draw_more_noise(self, variances: dict[tuple[str, int], float], share: float) -> bool:
        grew = False
        for point in (point for point in self._points if isinstance(vars(point).get("sampling"), TwoStages)):
            sampling: Any = point.sampling
            own = np.array([variances[run.pulsar.name, run.draws.seed] for run in sampling.runs])
            if sampling.draw_more(own, share, self._known[0] if grew else {}):
                point.renew(
                    sampling.converge(_INTERMEDIATE_ESS if 0 < point.t < 1 else USUAL_ESS).rows[..., :-1]
                )
                self._share(sampling)
                grew = True
        return grew

    def estimate(self) -> tuple[float, float, str | None]:
        """Return ln B, its error, and why it has not converged."""
        wanted = self._wanted
        while True:
            bridges, variances, first_stage = self._bridges()
            stored = max(0.0, sum(first_stage.values()))
            ln_b, error = sum(each.ln_ratio for each in bridges), math.sqrt(variances.sum() + stored)
            gap = min(range(len(bridges)), key=lambda index: bridges[index].overlap)
            overlap, noisiest = bridges[gap].overlap, self._points[int(variances.argmax())]
            if not self._converged:
                return ln_b, error, "a posterior that it rests on has not"
            if overlap >= _LEAST_OVERLAP and error <= wanted:
                return ln_b, error, None
            if overlap < _LEAST_OVERLAP or (
                overlap < _POOR_OVERLAP and noisiest.stride == 1 and error > 1.3 * wanted
            ):
                if len(self._points) >= _MOST_POINTS:
                    return (
                        ln_b,
                        error,
                        f"the two posteriors are too far apart for {_MOST_POINTS} steps between them",
                    )
                self._points.insert(gap + 1, self._between(*self._points[gap : gap + 2]))
            elif stored > 0.7 * wanted**2 and variances.sum() < stored:
                if not self._draw_more_noise(first_stage, 0.5 * wanted**2 / stored):
                    return ln_b, error, f"the pulsars' noise draws do not allow an error of {wanted:g}"
            elif noisiest.samples[..., 0].size > _MOST_DRAWS and noisiest.stride == 1:
                return ln_b, error, f"{_MOST_DRAWS:,} draws do not reach an error of {wanted:g}"
            else:
                noisiest.refine()
