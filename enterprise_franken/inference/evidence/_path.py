"""A path of densities between two models' posteriors, over the parameters of both.

The *lower* model is at t = 0 and the *upper* at t = 1. Each gives the parameters that it lacks a normalised
pseudo-prior (the *stand-in*), fitted to the other's posterior, so its integral is its evidence. In between,
the processes that only the upper model has are scaled by t, and those of the lower by 1 - t. The lower's
common spectra may also be shifted. The choice of path decides how fast the estimate converges, and never what
it converges to.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy.stats import truncnorm

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend import CompiledModel
from enterprise_franken.backend.describe import UnsupportedModel
from enterprise_franken.backend.evaluate import SplitLikelihood, split_likelihood
from enterprise_franken.backend.kernels import Densities
from enterprise_franken.backend.plan import Context, Layout
from enterprise_franken.inference._density import Density, density_of
from enterprise_franken.inference.evidence._interpolation import InterpolatedModel, interpolated_model

# A stand-in prior is this much wider than the posterior. Towards the model that has the parameter,
# its precision falls to this fraction.
_WIDER, _LEAST_PRECISION = 1.2, 0.05
_CHECKED_DRAWS, _SAME_LIKELIHOOD = 2, 0.1
# A parameter is shifted if its two posteriors' means are this many standard deviations apart.
_APART = 2.0


def _of_common_spectra(model: CompiledModel) -> set[str]:
    """The parameters that are in the common processes' spectra, and in no other signal or prior."""
    if not isinstance(split := model.split, SplitLikelihood):
        return set()
    spectra = {index for spectrum, _ in split.common.variances for index in spectrum.indices}
    others = [each.indices for each in split.common.delays] + [each.indices for each in model.prior.formulas]
    return {model.layout.names[index] for index in spectra.difference(*others)}


class Path:
    """The densities from t = 0 to 1.

    `models` and their `samples`, (chains, draws, parameters), are the lower's and then the upper's.
    """

    def __init__(self, models: tuple[CompiledModel, CompiledModel], samples: list[np.ndarray]) -> None:
        self.models, (lower, upper) = models, models
        extra = [param for param in lower.pta.params if param.name not in upper.layout]
        # The upper model's vector comes first, so its formulas read the joint vector unchanged.
        self.layout = Layout([*upper.pta.params, *extra])
        self.places = [self.layout.indices([param.name for param in model.pta.params]) for model in models]
        if [self.layout.names[place] for place in self.places[0]] != lower.layout.names:
            raise FrankenError("A parameter has different sizes in the two models. Give it two names.")
        self._lacks = [np.setdiff1d(np.arange(self.layout.size), places) for places in self.places]
        self._samples = samples
        self._stock = Densities(
            *map(self._joined, zip(*(model.prior.densities for model in models), strict=True))
        )
        self._mean = self._joined([each.mean(axis=(0, 1)) for each in samples])
        self._spread = _WIDER * self._joined([each.std(axis=(0, 1)) for each in samples]) + 1e-300
        self._shift = self._shifts()
        self._context = Context(
            self.layout,
            self._joined([model.context.probes for model in models]),
            upper.device,
            lambda count: self._joined([model.context.draw(count) for model in models]),
        )

    def _joined(self, values: Any) -> np.ndarray:
        """One value a parameter, from each model; the upper's where both have one."""
        joint = np.zeros((*values[0].shape[:-1], self.layout.size))
        for places, each in zip(self.places, values, strict=True):
            joint[..., places] = each
        return joint

    def _shifts(self) -> np.ndarray:
        """What the lower model adds to the joint vector, so that its posterior lies on the upper's.

        A background's amplitude, for example, is far lower at a steep fixed index than at a free one. A shift
        changes no integral, and shortens the path (Meng and Schilling 2002, J. Comput. Graph. Stat. 11, 552).
        """
        shift = np.zeros(self.layout.size)
        for name in set.intersection(*map(_of_common_spectra, self.models)):
            lower, upper = (
                draws[..., model.layout.names.index(name)]
                for draws, model in zip(self._samples, self.models, strict=True)
            )
            if abs(gap := lower.mean() - upper.mean()) > _APART * np.hypot(lower.std(), upper.std()):
                shift[self.layout.names.index(name)] = gap
        return shift

    def _own(self, end: int, y: Any) -> Any:
        """The parameters of model `end`, from the joint vector."""
        return (y if end else y + self._shift)[self.places[end]]

    def _stand_in(self, end: int) -> Any:
        own = self._lacks[end]
        mean, spread = self._mean[own], self._spread[own]
        return truncnorm(
            (self._stock.lower[own] - mean) / spread, (self._stock.upper[own] - mean) / spread, mean, spread
        )

    def completed(self, end: int, samples: np.ndarray, seed: int) -> np.ndarray:
        """Fill in the parameters that model `end` lacks from its pseudo-prior, reproducibly for each draw."""
        chains, draws, _ = samples.shape
        joint = np.zeros((chains, draws, self.layout.size))
        joint[..., self.places[end]] = samples
        if size := len(self._lacks[end]):
            uniform = np.random.default_rng([seed, end]).uniform(size=(draws, chains, size))
            joint[..., self._lacks[end]] = self._stand_in(end).ppf(uniform.swapaxes(0, 1))
        return joint if end else joint - self._shift

    def at_end(self, end: int, negligible: float) -> Callable[[np.ndarray], float]:
        """Return the function ln (likelihood * prior * pseudo-prior) of model `end`, 0 or 1."""
        model, own = self.models[end], self._lacks[end]
        stand_in, density = self._stand_in(end) if len(own) else None, density_of(model)

        def ln_density(y: np.ndarray) -> float:
            x = self._own(end, y)
            lnprior = model.prior(x) + (stand_in.logpdf(y[own]).sum() if stand_in else 0.0)
            return float(lnprior + density.lnlikelihood(x, negligible)) if lnprior > -np.inf else -np.inf

        return ln_density

    @cached_property
    def _interpolation(self) -> InterpolatedModel | None:
        """The interpolated model, or None unless the two differ only in processes and common delays."""
        interpolation = interpolated_model(self.models, self._context, self._shift)
        if interpolation is None:
            return None
        start = self._interpolated(interpolation, 0.0)
        # Only the split likelihood has the common delays.
        if interpolation.delays and isinstance(start.split, UnsupportedModel):
            return None
        ours, theirs = start.lnlikelihood, density_of(self.models[0]).lnlikelihood
        for y in self.completed(0, self._samples[0][:_CHECKED_DRAWS, -1:], 0)[:, 0]:
            if not abs(ours(y) - theirs(self._own(0, y))) < _SAME_LIKELIHOOD:
                return None
        return interpolation

    def between(self, t: float) -> Density:
        return (
            self._tempered(t) if self._interpolation is None else self._interpolated(self._interpolation, t)
        )

    def _interpolated(self, interpolation: InterpolatedModel, t: float) -> Density:
        pulsars = interpolation.at(t)
        whole = cache(lambda: interpolation.likelihood(pulsars))
        in_jax = cache(lambda: interpolation.likelihood_jax(pulsars))
        return replace(
            self._tempered(t),
            pulsars=pulsars,
            split=split_likelihood(
                pulsars, interpolation.delays_at(t), self.models[1].prior.formulas, self._context
            ),
            whole=lambda y: whole()(y),
            whole_jax=lambda y: in_jax()(y),
        )

    def _tempered(self, t: float) -> Density:
        """Return the density on the geometric path, whose likelihood is L_lower^(1 - t) L_upper^t."""
        stock = Densities(*(table.copy() for table in self._stock))
        for own, share in zip(self._lacks, (1 - t, t), strict=True):
            stock.mean[own], stock.slope[own] = self._mean[own], 0.0
            stock.precision[own] = max(share, _LEAST_PRECISION) / self._spread[own] ** 2
        # Only where both models have weight, or the bridges to them could be empty.
        lower, own = self.models[0].prior.densities, self.places[0]
        stock.lower[own] = np.maximum(stock.lower[own], lower.lower - self._shift[own])
        stock.upper[own] = np.minimum(stock.upper[own], lower.upper - self._shift[own])
        near = np.concatenate(self.completed(1, self._samples[1], 0))
        (low, high), (model0, model1) = (partial(self._own, end) for end in (0, 1)), self.models
        return Density(
            self._context,
            stock,
            model1.prior.formulas,
            None,
            UnsupportedModel("it is a product of two likelihoods"),
            lambda y: (1 - t) * model0.lnlikelihood(low(y)) + t * model1.lnlikelihood(high(y)),
            lambda y: (1 - t) * model0.lnlikelihood_jax(low(y)) + t * model1.lnlikelihood_jax(high(y)),
            lambda: near[np.random.randint(len(near))],
        )
