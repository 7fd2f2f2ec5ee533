"""Stock enterprise models of every family that the backend covers, on small pulsars."""

import numpy as np
import scipy.linalg
from enterprise.signals import deterministic_signals, gp_signals, parameter, signal_base, utils
from enterprise.signals import white_signals as white
from enterprise.signals.selections import Selection, by_backend, cut_half
from enterprise_extensions import blocks, deterministic, model_utils
from enterprise_extensions.chromatic import chromatic, solar_wind
from synthetic import make_pulsar

Uniform = parameter.Uniform
BACKEND = Selection(by_backend)


def pulsars(count=4):
    """Pulsars of two sizes and several spans; the first has two timing-model blocks."""
    psrs = [
        make_pulsar(f"J{i:02d}00+0000", n_epochs=40 if i < 2 else 24, n_channels=3, years=10 / (1 + i % 3))
        for i in range(count)
    ]
    first = psrs[0]
    low = first._flags["f"] == "L_GUPPI"
    first._designmatrix = np.hstack([first._designmatrix * low[:, None], first._designmatrix * ~low[:, None]])
    return psrs


def build(signals, psrs, **options):
    pta = signal_base.PTA([signals(psr) for psr in psrs], **options)
    pta.set_default_params({key: value for psr in psrs for key, value in psr.noisedict.items()})
    return pta


def draw(pta, seed):
    np.random.seed(seed)
    return np.hstack([p.sample() for p in pta.params] or [[]])


def fresh_value(pta, x):
    """Stock enterprise's value. Its caches go stale when a point is revisited, so they are dropped."""
    for model in pta.pulsarmodels:
        for holder in (model, *model.signals):
            for name in [name for name in vars(holder) if name.endswith(("_construct_prior", "get_delay"))]:
                delattr(holder, name)
    return float(pta.get_lnlikelihood(x))


def dense_value(psr, covariance, residuals=None):
    """The likelihood from the full covariance, through the null space of the normalised design matrix."""
    norms = np.linalg.norm(psr.Mmat, axis=0)
    design = psr.Mmat[:, norms > 0] / norms[norms > 0]
    null = scipy.linalg.null_space(design.T)
    values = scipy.linalg.svdvals(design)[: len(design) - null.shape[1]]
    data, matrix = null.T @ (psr.residuals if residuals is None else residuals), null.T @ covariance @ null
    logdet = np.linalg.slogdet(matrix)[1] + np.log(1e40 * values**2).sum()
    return -0.5 * (data @ np.linalg.solve(matrix, data) + logdet + len(design) * np.log(2 * np.pi))


SPAN = model_utils.get_tspan(pulsars())
TIMING = gp_signals.MarginalizingTimingModel()
FIXED = TIMING + blocks.white_noise_block(inc_ecorr=True)


def red(components=8, **options):
    return blocks.red_noise_block(Tspan=SPAN, components=components, **options)


def common(components=4, **options):
    return blocks.common_red_noise_block(Tspan=SPAN, components=components, **options)


@signal_base.function
def own_spectrum(f, log10_level=-14.0, knee=1.0):
    return 10**log10_level / (1 + np.square(f * 3e7 / knee))


@signal_base.function
def branching_spectrum(f, log10_level=-14.0):
    return np.full(len(f), 10**log10_level if log10_level > -14 else 1e-14)


@signal_base.function
def own_correlation(pos1, pos2, width=1.0):
    return np.exp((np.dot(pos1, pos2) - 1) / width)


@signal_base.function
def own_variance(toaerrs, freqs, log10_jitter=-7.0):
    return toaerrs**2 + 10 ** (2 * log10_jitter) * (1400 / freqs) ** 2


def _correlated(orf, name="gw"):
    spectrum = utils.powerlaw(log10_A=Uniform(-16, -13)(f"{name}_log10_A"), gamma=13 / 3)
    return gp_signals.FourierBasisCommonGP(spectrum, orf, components=3, name=name)


def _process(spectrum, **options):
    return gp_signals.FourierBasisGP(spectrum, components=4, name="own", **options)


def _stretching_basis():
    basis = utils.createfourierdesignmatrix_red(nmodes=3, Tspan=Uniform(2e8, 4e8))
    return gp_signals.BasisGP(utils.powerlaw(log10_A=Uniform(-15, -13), gamma=3.0), basis, name="stretch")


# Each entry is (signals, number of pulsars).
STOCHASTIC = {
    "curn": lambda: (FIXED + red() + common(), 4),
    "timing model as a process": lambda: (
        gp_signals.TimingModel() + blocks.white_noise_block(inc_ecorr=True) + red() + common(orf="hd"),
        3,
    ),
    "svd timing model": lambda: (
        gp_signals.TimingModel(use_svd=True) + blocks.white_noise_block() + red(),
        2,
    ),
    "no timing model": lambda: (blocks.white_noise_block(inc_ecorr=True) + red(logmin=-17, logmax=-13), 2),
    "free white": lambda: (TIMING + blocks.white_noise_block(vary=True, inc_ecorr=True) + red(), 2),
    "free tnequad and basis ecorr": lambda: (
        gp_signals.TimingModel()
        + blocks.white_noise_block(vary=True, inc_ecorr=True, gp_ecorr=True, tnequad=True),
        1,
    ),
    "overlapping ecorr": lambda: (
        TIMING
        + white.MeasurementNoise(selection=Selection(cut_half))
        + gp_signals.EcorrBasisModel(selection=BACKEND)
        + gp_signals.EcorrBasisModel(name="everywhere"),
        1,
    ),
    "free white and hd": lambda: (
        TIMING + white.MeasurementNoise(selection=BACKEND) + red() + common(orf="hd"),
        2,
    ),
    "dm, system noise and own spans": lambda: (
        FIXED
        + blocks.red_noise_block(components=5, select="backend")
        + blocks.dm_noise_block(gp_kernel="diag", components=6)
        + common(orf="hd"),
        3,
    ),
    "free chromatic index": lambda: (
        FIXED + red() + blocks.chromatic_noise_block(gp_kernel="diag", components=4, idx=None),
        1,
    ),
    "dense dm kernel": lambda: (FIXED + red() + blocks.dm_noise_block(gp_kernel="nondiag", dt=300), 1),
    "solar wind": lambda: (FIXED + solar_wind.solar_wind_block(swgp_basis="powerlaw", Tspan=SPAN), 1),
    "turnover and broken power law": lambda: (FIXED + red(psd="turnover") + common(psd="broken_powerlaw"), 3),
    "t-process": lambda: (FIXED + red(psd="tprocess") + common(psd="turnover_knee", orf="hd"), 2),
    "adaptive t-process and dropout": lambda: (
        FIXED + red(10, psd="tprocess_adapt") + common(dropout=True, dropbin=True, dropbin_min=1),
        2,
    ),
    "free spectra": lambda: (
        FIXED + red(psd="spectrum", prior="uniform") + common(psd="spectrum", orf="hd"),
        3,
    ),
    "hd, monopole and dipole": lambda: (
        FIXED
        + red()
        + common(orf="hd")
        + common(3, orf="monopole", name="clock", logmin=-18, logmax=-13)
        + common(5, orf="dipole", name="ephemeris", logmin=-18, logmax=-13),
        4,
    ),
    "correlations by frequency": lambda: (FIXED + red() + common(orf="freq_hd", orf_ifreq=2), 3),
    "parametrised correlations": lambda: (FIXED + red() + common(orf="gt") + common(name="crn"), 3),
    "ephemeris process": lambda: (
        FIXED
        + red()
        + gp_signals.FourierBasisCommonGP_ephem(
            own_spectrum(log10_level=Uniform(-16, -13)("eph_level")), 2, SPAN
        ),
        3,
    ),
    "own functions": lambda: (
        TIMING
        + white.WhiteNoise(own_variance(log10_jitter=Uniform(-8, -6)), name="jitter")
        + _process(own_spectrum(log10_level=Uniform(-15, -12), knee=Uniform(0.1, 2)))
        + _correlated(own_correlation(width=Uniform(0.3, 2))),
        2,
    ),
    "dip and annual dm": lambda: (
        FIXED
        + red()
        + chromatic.dm_exponential_dip(54500, 55500, sign="vary")
        + chromatic.dm_annual_signal(),
        1,
    ),
    "bayesephem": lambda: (FIXED + red() + deterministic_signals.PhysicalEphemerisSignal(), 2),
}
OTHERS = {
    "common formula": lambda: (
        FIXED
        + red()
        + common(psd="broken_powerlaw")
        + blocks.dm_noise_block(gp_kernel="diag", psd="turnover", components=3),
        4,
    ),
    "weighted selection": lambda: (
        FIXED + white.TNEquadNoise(selection=Selection(lambda freqs: {"scaled": 1400 / freqs})),
        1,
    ),
    "no free parameter": lambda: (FIXED, 2),
    "continuous wave": lambda: (FIXED + red() + deterministic.cw_block_circ(tref=54000 * 86400.0), 2),
    "branching spectrum": lambda: (FIXED + _process(branching_spectrum(log10_level=Uniform(-15, -12))), 2),
    "frequencies that move": lambda: (FIXED + _stretching_basis(), 1),
    "phase shifts": lambda: (FIXED + red() + common(orf="hd", pshift=True), 3),
    "common signal in one pulsar": lambda: (FIXED + common(orf="monopole"), 1),
}


def family(name, **options):
    signals, count = {**STOCHASTIC, **OTHERS}[name]()
    return build(signals, pulsars(count), **options)
