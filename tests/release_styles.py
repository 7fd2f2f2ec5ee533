"""Small datasets with noise dictionaries in the styles of the real releases, and a dense reference model."""

from functools import partial

import numpy as np
import scipy.linalg
from enterprise.signals import (
    deterministic_signals,
    gp_bases,
    gp_priors,
    gp_signals,
    signal_base,
    white_signals,
)
from enterprise.signals.parameter import Constant, Function, Uniform
from enterprise.signals.selections import Selection, by_backend
from enterprise_extensions import chromatic
from enterprise_extensions.chromatic import solar_wind
from synthetic import DAY, YEAR, make_pulsar, white_noise

from enterprise_franken import FrankenPulsar, Source

EPTA_KEYS = {
    "rn_log10_A": -14.0,
    "rn_gamma": 3.0,
    "red_components": 4,
    "dm_gp_log10_A": -12.0,
    "dm_gp_gamma": 2.0,
    "dm_gp_components": 5,
    "cn_4.0_gp_log10_A": -14.0,
    "cn_4.0_gp_gamma": 1.0,
    "chrom_components": 3,
    "expd-1.0_57490_57530_log10_Amp": -5.5,
    "expd-1.0_57490_57530_log10_tau": 2.3,
    "expd-1.0_57490_57530_t0": 57510.0,
}
PPTA_KEYS = {
    "basis_ecorr_40CM_log10_ecorr": -6.2,
    "basis_ecorr_20CM_uwl_log10_ecorr": -6.0,
    "basis_ecorr_all_dr2_log10_ecorr": -6.4,
    "basis_ecorr_all_uwl_log10_ecorr": -6.1,
    "gp_sw_log10_A": -7.0,
}
PARKES = (
    *("CASPSR_40CM", "UWL_sbE", "WBCORR_10CM", "UWL_sbA", "UWL_PDFB4_20CM", "UWL_sbG"),
    *("UWL_CASPSR_40CM", "UWL_sbF"),
)
# From Reardon et al. 2023 (ApJL 951, L7) and its analysis code. A dip is its ranges of epoch and index.
PPTA_TERMS = {
    "J0030+0451": {},
    "J0437-4715": {
        "chrom": True,
        "hf": True,
        "bands": ["low", "mid", "high"],
        "groups": ["CASPSR_40CM", "UWL_PDFB4_20CM", "UWL_sbA", "UWL_sbG"],
        "dips": [((57000, 57200), (-1, 2))],
    },
    "J0613-0200": {"chrom": True, "bands": ["low"], "annual": True},
    "J1603-7202": {"gaussian": True},
    "J1713+0747": {
        "hf": True,
        "bands": ["low"],
        "groups": ["UWL_sbA", "UWL_sbE", "UWL_sbF", "WBCORR_10CM"],
        "dips": [((54650, 54850), (1, 3)), ((57400, 57600), (0, 2))],
    },
    "J1909-3744": {"hf": True, "bands": ["low"], "groups": ["CPSR2_50CM"]},
}


def with_keys(psr, keys):
    return Source(psr, noise=white_noise(psr, ecorr=False) | {f"{psr.name}_{k}": v for k, v in keys.items()})


def nanograv(name="J0001+0001", **options):
    return make_pulsar(name, **{"seed": 1, "start": 53500, "years": 14} | options)


def epta(name="J0001+0001", keys=EPTA_KEYS, **options):
    defaults = {"seed": 2, "start": 56500, "years": 8, "n_channels": 1, "backends": ("EFF.1380", "NRT.2000")}
    return with_keys(make_pulsar(name, pta="EPTA", noise=False, **defaults | options), keys)


def ppta(name="J0001+0001", keys=PPTA_KEYS):
    """Its first backend lies in the 40 cm band and its second in the 20 cm band. One column is all zero."""
    psr = make_pulsar(name, seed=3, start=55000, pta="PPTA", backends=("CASPSR_40CM", "UWL_sbE"), noise=False)
    psr._designmatrix = np.column_stack([psr._designmatrix, np.zeros(len(psr.toas))])
    psr.fitpars = [*psr.fitpars, "JUMP1"]
    return with_keys(psr, keys)


def parkes(name, backends=PARKES, **options):
    """A pulsar that passes for one of PPTA DR3. Its backends take turns in the three bands."""
    options = {"seed": 3, "start": 53700, "years": 11, "n_epochs": 3 * len(backends) + 9} | options
    psr = make_pulsar(name, backends=tuple(backends), pta="PPTA", noise=False, **options)
    psr._flags["group"] = psr._flags["f"]
    psr._ssbfreqs = 800 + (psr._ssbfreqs - 800) % 1800 * 1.5
    return psr


def plausible_point(pta, seed):
    """Values at which every term matters."""
    rng = np.random.default_rng(seed)
    ranges = {"sw_log10_A": (-7, -6), "log10_A": (-13.5, -13), "gamma": (1, 3), "efac": (0.7, 1.5)}
    ranges |= {
        "tau": (2, 2.5),
        "sigma": (2, 2.5),
        "Amp": (-6, -5.5),
        "equad": (-6.5, -6),
        "ecorr": (-6.5, -6),
    }
    return {
        param.name: rng.uniform(
            *next(
                (span for end, span in ranges.items() if param.name.endswith(end)),
                (param.prior._defaults["pmin"], param.prior._defaults["pmax"]),
            )
        )
        for param in pta.params
    }


def stock_ppta_model(psr, white):
    """PPTA DR3's single-pulsar model of a pulsar in `PPTA_TERMS`, with its white noise fixed."""
    days, uwl = np.ptp(psr.toas) / DAY, np.char.find(psr.backend_flags.astype(str), "UWL") >= 0
    low, high = psr.freqs <= 960, psr.freqs >= 2048
    bands = {"low": low, "mid": ~low & ~high, "high": high}
    own = PPTA_TERMS[psr.name]

    def only(**masks):
        return Selection(lambda toas: {key: mask for key, mask in masks.items() if mask.any()})

    def process(name, basis, amplitude=(-20, -11), gamma=(0, 7), **options):
        spectrum = gp_priors.powerlaw(log10_A=Uniform(*amplitude), gamma=Uniform(*gamma))
        return gp_signals.BasisGP(spectrum, basis, name=name, **options)

    def ecorr(name, masks):
        masks = {k: mask for k, mask in masks.items() if f"{psr.name}_{name}_{k}_log10_ecorr" in white}
        return [gp_signals.EcorrBasisModel(Constant(), selection=only(**masks), name=name)] * bool(masks)

    def event(name, waveform, **priors):
        priors = {key: Uniform(*prior) for key, prior in priors.items()}
        return deterministic_signals.Deterministic(waveform(log10_Amp=Uniform(-10, -2), **priors), name=name)

    def gaussian(toas, freqs, log10_Amp, epoch, log10_sigma):
        return (
            10**log10_Amp * np.exp(-((toas / DAY - epoch) ** 2) / 2 / 100**log10_sigma) * (1400 / freqs) ** 2
        )

    def in_group(group):
        return np.char.find(psr.flags["group"].astype(str), group) >= 0

    red, centimetres = (
        gp_bases.createfourierdesignmatrix_red,
        dict(zip(("40CM", "20CM", "10CM"), bands.values(), strict=True)),
    )
    wind = solar_wind.solar_wind(n_earth=Uniform(0, 20)(f"{psr.name}_n_earth"))
    signals = [
        gp_signals.TimingModel(use_svd=False, idx_exclude=np.flatnonzero(~psr.Mmat.any(0)).tolist() or None),
        white_signals.MeasurementNoise(Constant(), Constant(), Selection(by_backend)),
        *ecorr(
            "basis_ecorr",
            {k + e: m & w for k, m in centimetres.items() for e, w in (("", ~uwl), ("_uwl", uwl))},
        ),
        *ecorr("basis_ecorr_all", {"dr2": ~uwl, "uwl": uwl}),
        *ecorr("basis_ecorr_group", {group: in_group(group) for group in set(psr.flags["group"])}),
        process("red_noise", red(nmodes=int(days / 240))),
        process("dm_gp", gp_bases.createfourierdesignmatrix_dm(nmodes=int(days / 60))),
        deterministic_signals.Deterministic(wind, name="n_earth"),
        process(
            "gp_sw", solar_wind.createfourierdesignmatrix_solar_dm(nmodes=int(days / 60)), (-10, 1), (-4, 4)
        ),
    ]
    if "chrom" in own:
        signals.append(
            process("chrom_gp", gp_bases.createfourierdesignmatrix_chromatic(nmodes=int(days / 240), idx=4))
        )
    if "hf" in own:
        signals.append(process("hf_noise", red(nmodes=int(days / 30))))
    for band in own.get("bands", ()):
        signals.append(
            process(f"band_noise_{band}", red(nmodes=int(days / 60)), selection=only(**{"": bands[band]}))
        )
    for group in own.get("groups", ()):
        span = np.ptp(psr.toas[in_group(group)])
        modes = np.linspace(1 / span, 1 / (30 * DAY), int(span / (30 * DAY)))
        signals.append(
            process(f"group_noise_{group}", red(modes=modes), selection=only(**{"": in_group(group)}))
        )
    for n, (t0, idx) in enumerate(own.get("dips", ()), 1):
        signals.append(event(f"dmexp_{n}", chromatic.chrom_exp_decay, t0=t0, idx=idx, log10_tau=(0, 4)))
    if "annual" in own:
        signals.append(event("dm1yr", chromatic.chrom_yearly_sinusoid, phase=(0, 2 * np.pi)))
    if "gaussian" in own:
        signals.append(
            event("dmgauss", partial(Function, gaussian), epoch=(53800, 54000), log10_sigma=(0, 3))
        )
    pta = signal_base.PTA([signal_base.SignalCollection(signals)(psr)])
    pta.set_default_params(white)
    return pta


def two_release_array(n_pulsars=3, keys=None):
    names = [f"J{i:02d}00+0000" for i in range(n_pulsars)]
    return [FrankenPulsar({"ng": nanograv(name), "epta": epta(name, keys or {})}) for name in names]


def same_epoch(psr, mask):
    return (np.abs(psr.toas[:, None] - psr.toas) < 1) & mask[:, None] & mask


def white_covariance(psr, values):
    """EFAC, EQUAD and ECORR by backend, from a dictionary in the tempo2 convention."""
    covariance = np.zeros((len(psr.toas),) * 2)
    for backend in set(psr.backend_flags):
        mask, key = psr.backend_flags == backend, f"{psr.name}_{backend}"
        equad, ecorr = (10 ** values.get(f"{key}_log10_{kind}", -np.inf) for kind in ("t2equad", "ecorr"))
        covariance += np.diag(mask * values[f"{key}_efac"] ** 2 * (psr.toaerrs**2 + equad**2))
        covariance += ecorr**2 * same_epoch(psr, mask)
    return covariance


def power_law_covariance(first, second, params, name, count, span, index=0):
    f = np.arange(1, count + 1) / span
    power = 10 ** (2 * params[f"{name}_log10_A"]) / (12 * np.pi**2) * YEAR**3 / span
    power = power * (f * YEAR) ** -params[f"{name}_gamma"]
    lag = first.toas[:, None] - second.toas
    return (
        np.cos(2 * np.pi * lag[..., None] * f)
        @ power
        * np.outer(1400 / first.freqs, 1400 / second.freqs) ** index
    )


def dip_delay(psr, log10_amp, log10_tau, t0, index):
    days = psr.toas / DAY - t0
    return -(10**log10_amp) * (days > 0) * np.exp(-days.clip(0) / 10**log10_tau) * (1400 / psr.freqs) ** index


def dense_lnlikelihood(psrs, covariance, residuals):
    """Up to a constant that depends on the design matrices only."""
    design = scipy.linalg.block_diag(*(psr.Mmat for psr in psrs))
    null = scipy.linalg.null_space(design.T)
    projected, data = null.T @ covariance @ null, null.T @ residuals
    return -0.5 * (data @ np.linalg.solve(projected, data) + np.linalg.slogdet(projected)[1])
