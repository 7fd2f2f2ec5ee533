"""Inner products of waveforms with each other and with the data, under the noise and the background.

For waveforms x and y, (x|y) = xᵀ C⁻¹ y, with the timing model marginalised. A source s changes the
log-likelihood by ln Λ = (s|r) − (s|s) / 2.

The background's correlations are split as Γ = λ I + R Rᵀ, where λ is the least eigenvalue of Γ. The first
part joins each pulsar's own noise, which gives the products (x|y)₀. The second is a delay F a, with the
Fourier basis F and a = √φ R ξ for unit Gaussians ξ. Given ξ, the pulsars are independent.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend.describe import PulsarSignals
from enterprise_franken.backend.evaluate import PulsarLikelihood, SplitLikelihood
from enterprise_franken.backend.kernels import Array, cholesky, invert_lower, namespace, usable_variance
from enterprise_franken.backend.plan import BandBasis, marginalise_fixed, reduce_all
from enterprise_franken.detection.cw._waveform import MOST_DRIFT
from enterprise_franken.inference import Density
from enterprise_franken.inference.mcmc import Coordinates, coefficients

# The correlated coefficients' covariance has the square of this many numbers, which is 0.5 GB.
_MOST_COEFFICIENTS = 8000
# The sky's multipoles l = 2 to 4 are this many, and hold 95% of the Hellings-Downs correlations.
_LEADING_MODES = 21


class Background:
    """The one common process of a model.

    Attributes:
        modes: The R whose columns are eigenvectors of Γ, the largest first. Without correlations it is zero.
    """

    def __init__(self, density: Density) -> None:
        if not isinstance(split := density.split, SplitLikelihood):
            raise FrankenError(
                f"A search for binaries needs a model that two stages can sample, but {split}."
            )
        self._common = common = split.common
        if common.delays or common.names != ["gw"]:
            raise FrankenError(
                "In a search for binaries, the pulsars may share one background and nothing else. Leave out "
                "also, bayesephem, and any extra signal with common parameters."
            )
        self.correlated = coefficients.init(common) if common.correlations else None
        if common.correlations and not self.correlated:
            raise FrankenError("A search for binaries needs correlations that are positive definite.")
        if self.correlated and (count := len(split.pulsars) * common.size) > _MOST_COEFFICIENTS:
            raise FrankenError(
                f"The background has {count:,} Fourier coefficients in all, and a search for binaries can "
                f"take {_MOST_COEFFICIENTS:,}. Lower n_gwbfreqs."
            )
        self.frequencies, self.coordinates = common.frequencies, Coordinates(density, split.shared, [])
        self.modes = np.zeros((len(split.pulsars),) * 2)
        if self.correlated:
            values, vectors = np.linalg.eigh(self.correlated.roots[0])
            self.modes = (vectors * values)[:, ::-1].copy()

    def own_variance(self, x: Array) -> Array:
        """λ φ, the uncorrelated part, (..., pulsars or 1, k)."""
        total = self._common.variance(x)
        return total - self.correlated.variance(self.correlated.amplitudes(x)) if self.correlated else total


class PulsarsOnBasis:
    """The pulsars of a model, in the order of their names, with a `BandBasis` in place of the background.

    Attributes:
        positions: Unit vectors, (pulsars, 3).
        distances: Each pulsar's and its error, in kpc, (2, pulsars).
    """

    def __init__(self, psrs: Sequence[Any], density: Density, background: Background, highest: float) -> None:
        psrs = sorted(psrs, key=lambda psr: psr.name)
        toas = {psr.name: psr.toas for psr in psrs}
        self.names, self.background = list(toas), background
        self.positions = np.array([psr.pos for psr in psrs], dtype=float)
        self.distances = np.array([psr.pdist for psr in psrs], dtype=float).T
        first, last = min(map(np.min, toas.values())), max(map(np.max, toas.values()))
        self.basis = basis = BandBasis(first, last, self.reach(highest, last - first))

        def with_basis(pulsar: PulsarSignals) -> PulsarSignals:
            own = [each for each in pulsar.processes if each.signal_id != "gw"]
            return replace(pulsar, processes=own, spare=[basis.at(toas[pulsar.name] - basis.middle)])

        models, context = sorted(density.pta.pulsarmodels, key=lambda each: each.psrname), density.context
        reduced = marginalise_fixed(reduce_all(models, context, with_basis), context)
        self.likelihoods = [PulsarLikelihood(each, each.spare, context) for each in reduced]

    def reach(self, highest: float, span: float) -> float:
        """The highest frequency that a basis needs for the background, and for sources up to `highest`."""
        return float(max(highest + (MOST_DRIFT + 2) / span, self.background.frequencies.max()))


def marginalised(gram: Array, fourier: Array, variance: Array) -> Array:
    """Bᵀ C⁻¹ [B, r], (..., m, m + 1), after a process with the basis F and this variance is added to C."""
    across = fourier.T @ gram
    inner = across[..., :-1] @ fourier + (1 / usable_variance(variance))[..., None] * np.eye(fourier.shape[1])
    half = invert_lower(cholesky(inner)) @ across
    return gram - half[..., :-1].mT @ half


class LeadingModes(NamedTuple):
    """The part of a along the j largest eigenvectors of Γ, with its covariance S given the other part.

    It is in units of `amplitudes`, √φ. A vector v, (pulsars, k), has vᵀ S v = |(modesᵀ v) factor|².
    """

    amplitudes: Array  # (k,)
    modes: Array  # (pulsars, j)
    factor: Array  # (j k, j k)
    own: Array  # each pulsar's block of S, (pulsars, k, k)
    weights: Array  # each pulsar's W, after that block is marginalised


class Products(NamedTuple):
    """At one draw of the noise and the background. Waveforms are their values at the m nodes.

    With ξ marginalised, (x|y) = Σₐ xₐᵀ Wₐ yₐ − (H x)ᵀ Σ (H y), and (x|r) = Σₐ xₐᵀ wₐ.
    """

    weights: Array  # W, the matrix of (x|y)₀, (pulsars, m, m)
    filtered: Array  # w, (pulsars, m)
    overlaps: Array  # H = Fᵀ W, (pulsars, k, m). Without correlations, k is 0
    covariance: Array  # Σ, the posterior covariance of a, as (pulsars, k, pulsars × k)
    leading: LeadingModes | None = None

    def spread(self, templates: Array) -> Array:
        """Σ H x for each of t templates x in each pulsar b alone, (b, t, pulsars, k)."""
        count, size = self.overlaps.shape[:2]
        return ((templates @ self.overlaps.mT) @ self.covariance).reshape(count, len(templates), count, size)

    def between(self, templates: Array, spread: Array) -> Array:
        """(x|y) for template i in pulsar a and template j in pulsar b, as (a, i, b, j)."""
        count, xp = len(self.weights), namespace(templates, self.weights)
        columns = spread.transpose(2, 3, 0, 1).reshape(count, spread.shape[-1], count * len(templates))
        shared = ((templates @ self.overlaps.mT) @ columns).reshape(count, len(templates), count, -1)
        own = templates @ self.weights @ templates.T
        return own[:, :, None] * xp.eye(count)[:, None, :, None] - shared


class NoiseDraw:
    """The `products` at the parameters x, and random numbers with the distributions that go with them."""

    def __init__(self, pulsars: PulsarsOnBasis, x: np.ndarray) -> None:
        background = pulsars.background
        fourier = pulsars.basis.fourier(background.frequencies)
        grams = np.array([each.on_common(x).gram[:-1] for each in pulsars.likelihoods])
        both = np.asarray(marginalised(grams, fourier, background.own_variance(x)))
        weights = 0.5 * (both[..., :-1] + both[..., :-1].mT)
        self._root, self._amplitudes = background.modes, np.zeros(0)
        if background.correlated:
            self._amplitudes = np.asarray(background.correlated.amplitudes(x)[0, 0])
        self._fourier = fourier[:, : len(self._amplitudes)]
        overlaps = self._fourier.T @ weights
        self.products = Products(weights, both[..., -1], overlaps, self._covariance(overlaps @ self._fourier))
        self.products = self.products._replace(filtered=self._filtered(both[..., -1:])[..., 0])
        if background.correlated:
            self.products = self.products._replace(leading=self._leading_modes())

    def _leading_modes(self) -> LeadingModes:
        """The leading ξ come first, so the precision's factor starts with that of their own precision."""
        modes, size = self._root[:, :_LEADING_MODES], len(self._amplitudes)
        rank = modes.shape[1] * size
        factor = linalg.solve_triangular(self._factor[:rank, :rank], np.eye(rank), check_finite=False)
        half = (modes @ factor.reshape(-1, size * rank)).reshape(-1, size, rank)
        own, overlaps = half @ half.mT, self.products.overlaps * self._amplitudes[:, None]
        weights = self.products.weights - overlaps.mT @ own @ overlaps
        single = [each.astype(np.float32) for each in (modes, factor, own)]
        return LeadingModes._make([self._amplitudes, *single, weights])

    def _covariance(self, grams: np.ndarray) -> np.ndarray:
        """Σ = L (I + Lᵀ Z L)⁻¹ Lᵀ, where a = L ξ, from each pulsar's Z = Fᵀ W F."""
        root, (count, size) = self._root, grams.shape[:2]
        if not size:
            self._factor = np.zeros((0, 0))
            return np.zeros((count, 0, 0))
        scaled = (grams * np.outer(self._amplitudes, self._amplitudes)).reshape(count, -1)
        precision = (root[:, :, None] * root[:, None]).reshape(count, -1).T @ scaled
        precision = precision.reshape(count, count, size, size).swapaxes(1, 2).reshape(count * size, -1)
        precision[np.diag_indices(count * size)] += 1
        self._factor = linalg.cholesky(precision, overwrite_a=True, check_finite=False)
        inverse = linalg.lapack.dpotri(self._factor)[0]
        inverse += np.triu(inverse, 1).T
        half = self._coefficients(inverse).reshape(count * size, -1)
        return self._coefficients(half.T)

    def _coefficients(self, xi: np.ndarray) -> np.ndarray:
        """a = L ξ, from (pulsars × k, n) to (pulsars, k, n)."""
        count, size = len(self._root), len(self._amplitudes)
        mixed = (self._root @ xi.reshape(count, size * xi.shape[1])).reshape(count, size, xi.shape[1])
        return np.asarray(mixed * self._amplitudes[:, None])

    def _filtered(self, own: np.ndarray) -> np.ndarray:
        """w for n sets of data, from the vectors of their (x|r)₀, (pulsars, m, n)."""
        mean = self.products.covariance @ (self._fourier.T @ own).reshape(-1, own.shape[-1])
        return np.asarray(own - self.products.overlaps.mT @ mean)

    def scatter(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of a about its posterior mean, and their parts beyond the `LeadingModes`.

        The shape is (2, pulsars, k, count).
        """
        normal = rng.standard_normal((len(self._factor), count))
        beyond = normal * (np.arange(len(normal)) >= _LEADING_MODES * len(self._amplitudes))[:, None]
        solved = (
            linalg.solve_triangular(self._factor, each, check_finite=False) for each in (normal, beyond)
        )
        return np.array(list(map(self._coefficients, solved)))

    def simulated(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """w for simulated data with no binary, (pulsars, m, count)."""
        values, vectors = np.linalg.eigh(self.products.weights)
        own = (vectors * np.sqrt(values.clip(0))[:, None]) @ rng.standard_normal((*values.shape, count))
        delays = self._coefficients(rng.standard_normal((len(self._factor), count)))
        return self._filtered(own + self.products.overlaps.mT @ delays)
