"""Small datasets with noise dictionaries in the styles of the real releases, and a dense reference model."""

import numpy as np
import scipy.linalg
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
