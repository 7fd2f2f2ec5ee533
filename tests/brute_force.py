"""Posteriors and evidences of small arrays by quadrature, with none of the package's code."""

from dataclasses import dataclass

import numpy as np
from enterprise.signals import gp_signals, parameter, selections, signal_base, utils, white_signals
from red_arrays import (
    COMMON_MODES,
    ECORR,
    EFAC,
    RED_MODES,
    SPAN,
    fourier,
    marginal_inverse,
    names,
    set_residuals,
    spectrum,
    white_covariance,
)
from scipy import linalg
from scipy.special import logsumexp
from scipy.stats import qmc
from synthetic import make_pulsar

AMPLITUDES, INDICES, RED_INDEX = (-15.0, -12.5), (2.0, 6.0), 3.0
BACKENDS = selections.Selection(selections.by_backend)
WHITE = (
    gp_signals.TimingModel()
    + white_signals.MeasurementNoise(efac=parameter.Constant(EFAC), selection=BACKENDS)
    + white_signals.EcorrKernelNoise(log10_ecorr=parameter.Constant(ECORR), selection=BACKENDS)
)


def hellings_downs(psrs):
    positions = np.array([psr.pos for psr in psrs])
    x = ((1 - positions @ positions.T) / 2).clip(1e-300)
    return np.where(np.eye(len(psrs)) > 0, 1.0, 1.5 * x * np.log(x) - x / 4 + 0.5)


def simulate(count, seed, common, red=None, correlated=True, **options):
    """`common` is the variance of each of its columns, and `red` that of each pulsar's."""
    rng, psrs = np.random.default_rng(seed), [make_pulsar(name, **options) for name in names(count)]
    root = np.linalg.cholesky(hellings_downs(psrs) if correlated else np.eye(count))
    shared = root @ rng.normal(size=(count, len(common))) * np.sqrt(common)
    for index, psr in enumerate(psrs):
        delay = fourier(psr.toas, len(common) // 2) @ shared[index]
        if red is not None:
            delay += fourier(psr.toas, RED_MODES) @ (np.sqrt(red[index]) * rng.normal(size=2 * RED_MODES))
        set_residuals(psr, delay + np.linalg.cholesky(white_covariance(psr)) @ rng.normal(size=len(delay)))
    return psrs


def search(psrs, correlated, *, red=True, gamma=None, common=None):
    """A stock PTA. Its parameters are each pulsar's red amplitude, and the common index and amplitude."""
    index = parameter.Uniform(*INDICES)("gw_gamma") if gamma is None else gamma
    common = common or utils.powerlaw(log10_A=parameter.Uniform(*AMPLITUDES)("gw_log10_A"), gamma=index)
    modes = {"components": COMMON_MODES, "Tspan": SPAN, "name": "gw"}
    if correlated:
        model = WHITE + gp_signals.FourierBasisCommonGP(common, utils.hd_orf(), **modes)
    else:
        model = WHITE + gp_signals.FourierBasisGP(common, **modes)
    if red:
        own = utils.powerlaw(log10_A=parameter.Uniform(*AMPLITUDES), gamma=RED_INDEX)
        model += gp_signals.FourierBasisGP(own, components=RED_MODES, Tspan=SPAN, name="red_noise")
    return signal_base.PTA([model(psr) for psr in psrs])


def power_laws(modes, log10_A, gamma):
    """(points, columns)."""
    return spectrum(modes, np.reshape(log10_A, (-1, 1)), np.reshape(gamma, (-1, 1)))


def gain(psrs, bases, priors):
    """What processes add to the log-likelihood of white noise. `priors` is (points, columns, columns)."""
    inverses = [marginal_inverse(white_covariance(psr), psr.Mmat) for psr in psrs]
    weight = linalg.block_diag(
        *(basis.T @ inverse @ basis for basis, inverse in zip(bases, inverses, strict=True))
    )
    filtered = np.hstack([b.T @ i @ psr.residuals for b, i, psr in zip(bases, inverses, psrs, strict=True)])
    inner = np.eye(len(filtered)) + priors @ weight
    solved = np.linalg.solve(inner, (priors @ filtered)[..., None])[..., 0]
    return 0.5 * (solved @ filtered - np.linalg.slogdet(inner)[1])


def array_gain(psrs, correlated, common, red=None):
    """`common` is (points, columns), and `red` (points, pulsars, columns)."""
    size = common.shape[1] if red is None else 2 * RED_MODES
    orf = hellings_downs(psrs) if correlated else np.eye(len(psrs))
    bases, values = [fourier(psr.toas, size // 2) for psr in psrs], []
    for rows in np.array_split(np.arange(len(common)), 1 + len(common) // 2000):
        padded = np.pad(common[rows], ((0, 0), (0, size - common.shape[1])))
        priors = np.array([np.kron(orf, np.diag(each)) for each in padded])
        if red is not None:
            priors += red[rows].reshape(len(rows), -1, 1) * np.eye(len(psrs) * size)
        values.append(gain(psrs, bases, priors))
    return np.concatenate(values)


def evenly(bounds, power):
    """2**power points that fill a box."""
    return qmc.scale(qmc.Sobol(len(bounds), seed=0).random_base2(power), *np.transpose(bounds))


@dataclass
class Quadrature:
    points: np.ndarray  # evenly spread
    ln_weights: np.ndarray

    @property
    def ln_evidence(self):
        return logsumexp(self.ln_weights) - np.log(len(self.points))

    @property
    def weights(self):
        return np.exp(self.ln_weights - logsumexp(self.ln_weights))

    def assert_matches(self, posterior):
        """At five quantiles of each parameter, the draws' share below is right to four standard errors."""
        assert posterior.converged
        levels, worth = np.array([0.05, 0.25, 0.5, 0.75, 0.95]), 1 / (self.weights**2).sum()
        assert worth > 100, "the quadrature is too coarse to judge by"
        for name, values in zip(posterior.param_names, self.points.T, strict=True):
            below = (values < posterior.quantiles(name, levels)[:, None]) @ self.weights
            error = np.sqrt(levels * (1 - levels) * (1 / posterior.ess[name] + 1 / worth))
            assert (abs(below - levels) < 4 * error).all(), (name, below)
