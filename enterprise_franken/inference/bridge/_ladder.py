"""Add rungs and draws, each where it helps most, until ln B is known well enough."""

import math
import numbers
import os
import secrets
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import expit, logit

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.backend import CompiledModel, find_device
from enterprise_franken.inference._parallel import abort_together, world
from enterprise_franken.inference.bridge._blend import check_comparable
from enterprise_franken.inference.bridge._estimate import Bridge, bridge, variance_of_mean
from enterprise_franken.inference.bridge._path import Path
from enterprise_franken.inference.bridge._rungs import Rung
from enterprise_franken.inference.posterior import (
    Posterior,
    PosteriorSettings,
    Run,
    drive,
    run_posterior,
    sampled_model,
)
from enterprise_franken.inference.posterior.target import density_of

# Below the first overlap a bridge's error cannot be trusted. Below the second, a rung costs less than draws.
_LEAST_OVERLAP, _POOR_OVERLAP = 0.04, 0.15
_MOST_RUNGS, _MOST_DRAWS = 40, 200_000
_RUNG_ESS, _RUNG_CHAINS = 100, 4

_Given = Posterior | str | os.PathLike[str] | None


@dataclass(frozen=True)
class BayesFactor:
    """What `bayes_factor` returns.

    Attributes:
        ln_b: The natural log of the first model's evidence over the second's.
        error: Its standard error.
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
    """
    return run_bayes_factor(pta, against, error, seed, device, posteriors, world())


def run_bayes_factor(
    pta: Any, against: Any, error: float, seed: int | None, device: Any, posteriors: Any, comm: Any
) -> BayesFactor:
    """`comm` is the ranks that share the work."""
    if not (isinstance(error, numbers.Real) and float(error) > 0):
        raise FrankenError(f"error must be a positive number, such as 0.1, not {error!r}.")
    PosteriorSettings(seed=seed)
    seed, device = comm.bcast(secrets.randbits(32) if seed is None else int(seed)), find_device(device)
    models = sampled_model(against), sampled_model(pta)
    check_comparable(models)
    given = _matched(models, posteriors)
    with abort_together(comm, spare=FrankenError):
        lower, upper = (
            known or run_posterior(model, None, PosteriorSettings(seed=_child(seed, end)), device, comm)
            for end, (model, known) in enumerate(zip(models, given, strict=True))
        )
        ladder = _Ladder(models, (lower, upper), seed, device, comm)
        ln_b, found, fault = ladder.climb(error)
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
        reasons = {end: posterior._record.difference(models[end]) for end in free}
        if None not in reasons.values():
            said = "; ".join(f"for {('against', 'pta')[end]}, {reason}" for end, reason in reasons.items())
            raise FrankenError(
                f"A given posterior is of neither model that lacks one: {said or 'give at most two'}."
            )
        matched[next(end for end, reason in reasons.items() if reason is None)] = posterior
    return matched


def _middle(low: float, high: float) -> float:
    """A process matters in proportion to the log of its weight, so rungs crowd towards the ends."""
    if low == 0 or high == 1:
        return 0.5 if high - low == 1 else high / 5 if low == 0 else 1 - (1 - low) / 5
    return float(expit((logit(low) + logit(high)) / 2))


class _Ladder:
    def __init__(
        self,
        models: tuple[CompiledModel, CompiledModel],
        posteriors: tuple[Posterior, Posterior],
        seed: int,
        device: Any,
        comm: Any,
    ) -> None:
        self._posteriors, self._seed, self._device, self._comm = posteriors, seed, device, comm
        self._path = Path(models, [posterior.samples for posterior in posteriors])
        self._rungs = [self._end(0), self._end(1)]

    def _end(self, end: int) -> Rung:
        path, model, posterior = self._path, self._path.models[end], self._posteriors[end]

        @cache
        def run() -> Run:
            record = posterior._record
            made = Run(
                density_of(model), record.chains, record.seed, self._device or model.device, self._comm
            )
            made.restore(posterior._state)
            return made

        def extend(count: int) -> np.ndarray:
            run().sweep(count)
            return path.completed(end, run().state.rows[..., :-1], self._seed)

        return Rung(
            end, path.at_end(end), path.completed(end, posterior.samples, self._seed), extend, self._comm
        )

    def _between(self, lower: Rung, upper: Rung) -> Rung:
        t = _middle(lower.t, upper.t)
        density, device = self._path.between(t), self._device or self._path.models[1].device
        run = Run(density, _RUNG_CHAINS, _child(self._seed, len(self._rungs)), device, self._comm)
        near = np.concatenate([rung.samples.reshape(-1, len(density.names)) for rung in (lower, upper)])
        run.start_near(np.random.default_rng(0).permutation(near))
        if drive(run, _RUNG_ESS, self._comm, math.inf, lambda: None):
            raise KeyboardInterrupt

        def extend(count: int) -> np.ndarray:
            run.sweep(count)
            return run.state.rows[..., :-1]

        return Rung(t, density.lnposterior, run.state.rows[..., :-1], extend, self._comm)

    def _bridges(self) -> tuple[list[Bridge], np.ndarray]:
        """And what each rung's draws add to the variance of ln B."""
        bridges = [
            bridge(*(rung.values(upper) - rung.values(lower) for rung in (lower, upper)))
            for lower, upper in pairwise(self._rungs)
        ]
        from_above = [*(each.from_lower for each in bridges), np.zeros(1)]
        from_below = [np.zeros(1), *(each.from_upper for each in bridges)]
        influences = [above + below for above, below in zip(from_above, from_below, strict=True)]
        return bridges, np.array(list(map(variance_of_mean, influences)))

    def climb(self, wanted: float) -> tuple[float, float, str | None]:
        """Return ln B, its error, and why it has not converged."""
        while True:
            bridges, variances = self._bridges()
            ln_b, error = sum(each.ln_ratio for each in bridges), math.sqrt(variances.sum())
            gap = min(range(len(bridges)), key=lambda index: bridges[index].overlap)
            overlap, noisiest = bridges[gap].overlap, self._rungs[int(variances.argmax())]
            if not all(posterior.converged for posterior in self._posteriors):
                return ln_b, error, "a posterior that it was given has not"
            if overlap >= _LEAST_OVERLAP and error <= wanted:
                return ln_b, error, None
            if overlap < _LEAST_OVERLAP or (
                overlap < _POOR_OVERLAP and noisiest.stride == 1 and error > 1.3 * wanted
            ):
                if len(self._rungs) >= _MOST_RUNGS:
                    return ln_b, error, f"the two posteriors are too far apart for {_MOST_RUNGS} rungs"
                self._rungs.insert(gap + 1, self._between(*self._rungs[gap : gap + 2]))
            elif noisiest.samples[..., 0].size > _MOST_DRAWS and noisiest.stride == 1:
                return ln_b, error, f"{_MOST_DRAWS:,} draws do not reach an error of {wanted:g}"
            else:
                noisiest.refine()
