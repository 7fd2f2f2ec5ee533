"""Small arrays with red noise, and their covariances written out in full."""

import numpy as np
from enterprise.signals import gp_signals, parameter, selections, signal_base, utils, white_signals
from scipy import linalg
from synthetic import YEAR, make_pulsar

SPAN = 10 * YEAR
RED_MODES, COMMON_MODES = 8, 4
EFAC, ECORR = 1.1, -6.6


def fourier(toas, modes):
    phase = 2 * np.pi * np.outer(toas, np.arange(1, modes + 1) / SPAN)
    return np.stack([np.sin(phase), np.cos(phase)], axis=-1).reshape(len(toas), -1)


def spectrum(modes, log10_A, gamma):
    f = np.repeat(np.arange(1, modes + 1) / SPAN, 2)
    return 10 ** (2 * log10_A) / (12 * np.pi**2) * YEAR ** (3 - gamma) * f**-gamma / SPAN


def stock_model(psrs, *, tm_marg=False, gamma=None, common=None):
    backends = selections.Selection(selections.by_backend)
    index = parameter.Uniform(0, 7) if gamma is None else parameter.Constant(gamma)
    common = common or utils.powerlaw(
        log10_A=parameter.Uniform(-18, -11)("gw_log10_A"), gamma=index("gw_gamma")
    )
    red = utils.powerlaw(log10_A=parameter.Uniform(-20, -11), gamma=parameter.Uniform(0, 7))
    model = (
        (gp_signals.MarginalizingTimingModel() if tm_marg else gp_signals.TimingModel())
        + white_signals.MeasurementNoise(efac=parameter.Constant(EFAC), selection=backends)
        + white_signals.EcorrKernelNoise(log10_ecorr=parameter.Constant(ECORR), selection=backends)
        + gp_signals.FourierBasisGP(red, components=RED_MODES, Tspan=SPAN, name="red_noise")
        + gp_signals.FourierBasisGP(common, components=COMMON_MODES, Tspan=SPAN, name="gw")
    )
    return signal_base.PTA([model(psr) for psr in psrs])


def point(pulsars, seed=0, log10_A=-13.8):
    rng = np.random.default_rng(seed)
    params = {"gw_log10_A": log10_A + rng.uniform(-0.1, 0.1), "gw_gamma": rng.uniform(3.5, 4.5)}
    for name in pulsars:
        params[f"{name}_red_noise_log10_A"] = log10_A + rng.uniform(-0.5, 0.5)
        params[f"{name}_red_noise_gamma"] = rng.uniform(2, 5)
    return params


def red_variances(name, params):
    phi = spectrum(RED_MODES, params[f"{name}_red_noise_log10_A"], params[f"{name}_red_noise_gamma"])
    phi[: 2 * COMMON_MODES] += spectrum(COMMON_MODES, params["gw_log10_A"], params["gw_gamma"])
    return phi


def white_covariance(psr):
    together = (np.abs(psr.toas[:, None] - psr.toas) < 1) & (psr.backend_flags[:, None] == psr.backend_flags)
    return np.diag((EFAC * psr.toaerrs) ** 2) + together * 10 ** (2 * ECORR)


def covariance(psr, params):
    basis = fourier(psr.toas, RED_MODES)
    return white_covariance(psr) + basis * red_variances(psr.name, params) @ basis.T


def marginal_inverse(matrix, design):
    """The inverse of a covariance in the space that the timing model leaves."""
    free = linalg.null_space(design.T)
    return free @ np.linalg.solve(free.T @ matrix @ free, free.T)


def observe(name, params, *, seed, datasets=1, **options):
    """Return stock pulsars that are independent datasets of one realisation of the red noise."""
    rng = np.random.default_rng([seed, *name.encode()])
    coefficients = rng.normal(size=2 * RED_MODES) * np.sqrt(red_variances(name, params))
    psrs = []
    for index in range(datasets):
        psr = make_pulsar(name, seed=10 * seed + index, backends=(f"L{index}_GUPPI",), **options)
        white = np.linalg.cholesky(white_covariance(psr)) @ rng.normal(size=len(psr.toas))
        set_residuals(psr, white + fourier(psr.toas, RED_MODES) @ coefficients)
        prefix = f"{name}_L{index}_GUPPI"
        psr.noisedict = {f"{prefix}_efac": EFAC, f"{prefix}_log10_ecorr": ECORR}
        psrs.append(psr)
    return psrs


def set_residuals(psr, residuals):
    psr._residuals = residuals[psr.iisort]


def names(count):
    return [f"J{i:02d}00+0000" for i in range(count)]
