"""The likelihood ratio Λ(h) of a binary in every frequency band and sky cell, at one draw of the noise.

Averaged over the posterior of the model with no binary, and over a binary's prior, Λ is the Bayes factor.
So each band and cell gets its own random binaries, and no peak can be missed as a chain might.
The Earth term's Λ is exact. Given it and a draw of ξ, the pulsar terms are independent, and each is
averaged over a few phases and distances. That is an unbiased estimate, apart from rounding each pulsar
term's frequency to a grid of 1 / (8 T).

Where the background is strong, one draw of ξ would make ln Λ scatter by 2 or more, and a few lucky draws
would decide the mean. There its `LeadingModes` are marginalised instead. Pulsar terms p with v = Fᵀ W p then
gain ½ vᵀ S v. Each pulsar's own block of S joins its average. The blocks between pulsars are smaller, and are
evaluated at one draw of the phases and distances from those averages, which keeps the estimate unbiased.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from enterprise_franken.backend.kernels import Array, namespace
from enterprise_franken.detection.cw import _waveform as waveform
from enterprise_franken.detection.cw._focus import CELLS, heaviest_rows
from enterprise_franken.detection.cw._products import LeadingModes, Products, PulsarsOnBasis
from enterprise_franken.detection.cw._space import LIMIT_CELLS, SearchSpace
from enterprise_franken.detection.cw._statistics import earth_products

_PHASES = 8
# The strains at which Λ is found, as the S/N of a typical binary. The last few are for blind directions.
_SNRS = np.append(np.geomspace(0.4, 24, 12), 24 * 3.0 ** np.arange(1, 5))
# How much each strain counts in the choice of the next kernels: most where a limit is decided.
_LN_IMPORTANCE = np.log(np.gradient(_SNRS) * _SNRS.clip(max=24) ** 2)
_KERNELS_A_DRAW = 3
# The background counts as strong up to this many times its highest frequency.
_STRONG_BACKGROUND = 1.15


class Binaries(NamedTuple):
    """Binaries of one frequency and chirp mass, in s directions, each with o orientations."""

    earth: Array  # the Earth term's `chirp`, (2, m)
    pulsar_terms: Array  # those of the pulsar terms, at q frequencies, (q, 2, m)
    which: Array  # the frequency that each of a pulsar's n trial distances gives, (n, s, pulsars)
    phases: Array  # the cosine and sine of each trial's phase, (n, s, pulsars, 2)
    patterns: Array  # (F₊, F×), (s, pulsars, 2)
    polarisations: Array  # (s, o, 2, 2)
    scatter: Array  # for each direction, a draw of the correlated coefficients a, (pulsars, k, s)
    # If that lacks the leading modes: Gumbel variates with which to draw each pulsar's trial, (n, s,
    # pulsars), and an orientation, (s, o). The latter include ln of the binaries' importance weights.
    chances: tuple[Array, Array] | None


def _squares(terms: Array, weights: Array) -> Array:
    """(p|p)₀ of each pulsar term's two waveforms in one pulsar, (q, 2, 2)."""
    weighted = (terms.reshape(2 * len(terms), -1) @ weights).reshape(terms.shape)
    return namespace(terms, weights).vecdot(weighted[:, :, None], terms[:, None])


def _between_pulsars(leading: LeadingModes, overlaps: Array) -> Array:
    """½ Σ vₐᵀ Sₐᵦ vᵦ over a ≠ b, for each v of `overlaps`, which is (pulsars, ..., k)."""
    (count, *shape, size), xp = overlaps.shape, namespace(overlaps)
    flat = overlaps.reshape(count, -1, size)
    along = (leading.modes.T @ flat.reshape(count, -1)).reshape(-1, *flat.shape[1:])
    whole = along.swapaxes(0, 1).reshape(flat.shape[1], -1) @ leading.factor
    return 0.5 * (xp.vecdot(whole, whole) - xp.vecdot(flat @ leading.own, flat).sum(axis=0)).reshape(shape)


def ln_ratios(products: Products, binaries: Binaries, strains: Array) -> Array:
    """ln Λ of each binary at each strain, with the pulsar terms marginalised, (o, s, strains).

    With `chances`, only the weighted sum over a direction's orientations is unbiased.
    """
    earth, terms, which, phases, patterns, polarisations, scatter, chances = binaries
    leading = products.leading if chances else None
    xp, (sky, count), size = namespace(earth, products.weights), patterns.shape[:2], len(terms)
    spread, amplitudes = products.spread(earth), polarisations.reshape(sky, -1, 4)
    matrices = earth_products(products.between(earth, spread), patterns)
    linear = -(amplitudes @ (patterns.mT @ (products.filtered @ earth.T)).reshape(sky, 4, 1))[..., 0]
    quadratic = ((amplitudes @ matrices) * amplitudes).sum(axis=-1)
    of_earth = strains * (linear.T[..., None] - 0.5 * strains * quadratic.T[..., None])

    # The products of a pulsar term p, for every frequency in the table, and then for the trials' own.
    rows, pulsar = terms.reshape(2 * size, -1), np.arange(count)
    with_others = xp.concatenate([earth @ products.weights, products.filtered[:, None]], axis=1)
    own = xp.concatenate(
        [
            xp.stack([_squares(terms, each) for each in (leading or products).weights]),
            (rows @ with_others.mT).reshape(count, size, 2, 3),
        ],
        axis=-1,
    )
    # The correlations change a product by less than its own size, so single precision is enough for them.
    pulled = patterns.swapaxes(1, 2).reshape(2 * sky, count) @ spread.reshape(count, -1)
    columns = [pulled.reshape(sky, 4, count, -1), scatter.transpose(2, 0, 1)[:, None]]
    pulled = xp.concatenate(columns, axis=1, dtype=np.float32)
    overlaps = (rows @ products.overlaps.mT).astype(np.float32)
    overlaps = overlaps.reshape(count, size, 2, -1)[pulsar[:, None, None], which.T]
    shared = overlaps.reshape(count, sky, 2 * len(which), -1) @ pulled.transpose(2, 0, 3, 1)
    own, shared = (
        phases[..., :1] * each[..., 0, :] + phases[..., 1:] * each[..., 1, :]
        for each in (own[pulsar, which], shared.reshape(count, sky, -1, 2, 5).swapaxes(0, 2))
    )
    with_itself, with_data = (own[..., :2] * phases).sum(axis=-1), own[..., 4] - shared[..., 4]
    with_earth = (patterns[..., None] * own[..., None, 2:4]).reshape(*which.shape, 4) - shared[..., :4]

    # Single precision is enough from here, and three times as fast. It needs numbers of order 1.
    unit = strains[0]
    sizes = xp.linalg.norm(patterns[:, None] @ polarisations, axis=-1)  # |A|, (s, o, pulsars)
    first = (unit * sizes * with_data[:, :, None]).astype(np.float32)
    second = unit**2 * sizes * (amplitudes @ with_earth.mT - 0.5 * sizes * with_itself[:, :, None])
    second, ratios = second.astype(np.float32), (strains / unit).astype(np.float32)
    of_pulsars = [waveform.log_mean_exp(h * (first + h * second)).sum(axis=-1) for h in ratios]
    found = of_earth + xp.stack(of_pulsars, axis=-1).swapaxes(0, 1)
    if not (leading and chances):
        return found

    # For each direction and strain, draw an orientation, and then each pulsar's trial.
    direction, h = np.arange(sky)[:, None], ratios[:, None]
    turn = (found + chances[1].T[..., None]).argmax(axis=0)
    trial = h * (first[:, direction, turn] + h * second[:, direction, turn]) + chances[0][:, :, None]
    scaled = overlaps * (unit * leading.amplitudes).astype(np.float32)
    phased = (phases.transpose(2, 1, 0, 3).astype(np.float32)[..., None, :] @ scaled)[..., 0, :]
    drawn = phased[pulsar[:, None, None], direction, trial.argmax(axis=0).transpose(2, 0, 1)]
    loudness = (h * sizes[direction, turn]).astype(np.float32).transpose(2, 0, 1)
    return found + _between_pulsars(leading, drawn * loudness[..., None])


def strains_of(pulsars: PulsarsOnBasis, products: Products, space: SearchSpace) -> np.ndarray:
    """The strains at which Λ is found in each band, (bands, strains)."""
    waves = waveform.chirp(pulsars.basis.nodes, space.centres, np.array(1e-30), np.zeros(()))
    squares = ((waves @ products.weights.sum(axis=0)) * waves).sum(axis=(1, 2)) / 2
    return np.asarray(_SNRS / np.sqrt(squares)[:, None])


class _Trials:
    """The binaries of `Focus.binaries`, with random distances and phases for their pulsar terms.

    Given their `ln_weights`, the background's leading modes are marginalised, and otherwise drawn.
    """

    def __init__(
        self,
        pulsars: PulsarsOnBasis,
        space: SearchSpace,
        units: np.ndarray,
        rng: np.random.Generator,
        ln_weights: np.ndarray | None = None,
    ) -> None:
        self._nodes, self._span = pulsars.basis.nodes, space.span
        self.cos_theta, self.phi = space.sky((1, 1), units[:, 0, 2:4].T)
        self._patterns, away = waveform.antenna(pulsars.positions, self.cos_theta, self.phi)
        # ψ need only reach π / 2, since adding that is the same as adding π to φ₀.
        self.orientations = np.moveaxis(units[..., 4:] * [2, np.pi / 2, 2 * np.pi] - [1, 0, 0], -1, 0)
        mean, error = pulsars.distances
        self._delays = (
            waveform.KPC * away * (mean + error * rng.standard_normal((_PHASES, *away.shape))).clip(0)
        )
        angles = 2 * np.pi * (np.arange(_PHASES)[:, None, None] + rng.random(away.shape)) / _PHASES
        self._phases = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        self._chances = None
        if ln_weights is not None:
            of_trials = rng.gumbel(size=angles.shape).astype(np.float32)
            self._chances = of_trials, ln_weights + rng.gumbel(size=ln_weights.shape)

    def binaries(self, frequency: float, log10_mc: float, scatter: np.ndarray, padded: bool) -> Binaries:
        """`scatter` is `NoiseDraw.scatter`. If `padded`, the pulsar terms' number is a power of 4.

        Few sizes are then compiled.
        """
        rate = waveform.chirp_rate(np.array(frequency), np.array(log10_mc))
        steps = max(16, round(8 * self._span * frequency))
        lowered = np.rint(steps * (1 + rate * self._delays) ** (-3 / 8)).clip(1).astype(int)
        is_used = np.bincount(lowered.ravel()) > 0
        used, which = np.flatnonzero(is_used), (is_used.cumsum() - 1)[lowered]
        if padded:
            used = np.resize(used, 4 ** int(np.ceil(np.log2(len(used)) / 2)))
        lags = (np.append(used, steps) / steps) ** (-8 / 3) - 1
        waves = waveform.chirp(self._nodes, np.array(frequency), np.asarray(rate), lags)
        polarisations = waveform.polarisations(*self.orientations)
        drawn = scatter[int(self._chances is not None)], self._chances
        return Binaries(waves[-1], waves[:-1], which, self._phases, self._patterns, polarisations, *drawn)


class BandScan(NamedTuple):
    """What one draw of the noise gives in one band."""

    ln_sums: np.ndarray  # ln Σ w Λ in each sky cell, (cells, 1 + strains). The first column has h = 0
    likeliest: np.ndarray  # the largest ln Λ, and then that binary's parameters in the order of `SOURCE`
    kernels: np.ndarray  # a few binaries for `Focus`, each after a random rank that grows with its weight


def scan_band(
    pulsars: PulsarsOnBasis,
    space: SearchSpace,
    band: int,
    strains: np.ndarray,
    chosen: tuple[np.ndarray, np.ndarray],
    scatter: np.ndarray,
    rng: np.random.Generator,
    ratios_of: Callable[[Binaries, np.ndarray], Array],
    padded: bool,
) -> BandScan:
    """`chosen` is what `Focus.binaries` returned, and `ratios_of` is `ln_ratios` at one draw's products."""
    (units, ln_weights), (low, high) = chosen, space.edges[band : band + 2]
    frequency, background = low * (high / low) ** units[0, 0, 0], pulsars.background
    is_strong = background.correlated and low < _STRONG_BACKGROUND * background.frequencies.max()
    trials = _Trials(pulsars, space, units, rng, ln_weights if is_strong else None)
    lightest, heaviest = waveform.LOG10_MC[0], float(waveform.heaviest(frequency, space.span))
    if space.distance is None:
        masses = np.full(len(strains), lightest + units[0, 0, 1] * (heaviest - lightest))
    else:
        masses = np.clip(waveform.log10_mc_of(frequency, strains, space.distance), lightest, heaviest)
    parts = [
        ratios_of(trials.binaries(frequency, mass, scatter, padded), strains[masses == mass])
        for mass in np.unique(masses)
    ]
    found = np.concatenate(parts, axis=-1).swapaxes(0, 1)
    weighted = ln_weights[..., None] + np.pad(found, ((0, 0), (0, 0), (1, 0)))
    ln_sums, cells = np.full((CELLS, 1 + len(strains)), -np.inf), (units[:, 0, 2:4] * LIMIT_CELLS).astype(int)
    np.logaddexp.at(ln_sums, np.ravel_multi_index(cells.T, LIMIT_CELLS, "clip"), logsumexp(weighted, axis=1))

    direction, turn, loudness = np.unravel_index(found.argmax(), found.shape)
    source = [np.log10(frequency), masses[loudness], trials.cos_theta[direction], trials.phi[direction]]
    likeliest = [found.max(), *source, np.log10(strains[loudness]), *trials.orientations[:, direction, turn]]
    # The largest of ln (weight) + a Gumbel variate are a weighted sample without replacement.
    ranks = logsumexp(weighted[..., 1:] + _LN_IMPORTANCE, axis=-1) + rng.gumbel(size=ln_weights.shape)
    kernels = heaviest_rows(np.concatenate(np.dstack([ranks, units])), _KERNELS_A_DRAW)
    return BandScan(ln_sums, np.array(likeliest), kernels)
