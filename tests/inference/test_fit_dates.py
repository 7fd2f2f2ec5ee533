"""`fit_map` and the date of a dip, at which the likelihood jumps."""

import numpy as np
import pytest
import red_arrays as red
from enterprise.signals import deterministic_signals, gp_signals, parameter, signal_base, white_signals
from enterprise_extensions.chromatic import chrom_exp_decay
from synthetic import DAY, make_pulsar

from enterprise_franken import fit_map


def test_each_pulsars_dip_is_found_far_from_the_middle_of_its_prior():
    psrs, truth = [], {}
    for name, date in zip(red.names(2), (54130.0, 54870.0), strict=True):
        psr = make_pulsar(name, n_epochs=150, years=4)
        days = psr.toas / DAY - date
        red.set_residuals(psr, psr.residuals - 2e-5 * (days > 0) * np.exp(-days.clip(0) / 100))
        psrs.append(psr)
        truth |= {f"{name}_dip_t0": date, f"{name}_dip_log10_Amp": np.log10(2e-5)}
    waveform = chrom_exp_decay(
        log10_Amp=parameter.Uniform(-8, -3),
        t0=parameter.Uniform(54100, 54900),
        log10_tau=2,
        idx=0,
        sign_param=-1,
    )
    model = gp_signals.TimingModel(use_svd=True) + white_signals.MeasurementNoise(efac=parameter.Constant(1))
    pta = signal_base.PTA(
        [(model + deterministic_signals.Deterministic(waveform, name="dip"))(p) for p in psrs]
    )
    fit = fit_map(pta, restarts=0)
    assert fit.converged
    assert pta.get_lnlikelihood(fit.params) >= pta.get_lnlikelihood(truth)
    for psr in psrs:
        found, true = (np.sum(psr.toas < each[f"{psr.name}_dip_t0"] * DAY) for each in (fit.params, truth))
        assert found == true
    assert fit.lnposterior == pytest.approx(pta.get_lnlikelihood(fit.params) + pta.get_lnprior(fit.params))
