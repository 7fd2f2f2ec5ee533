"""One pulsar's reconstruction, against dense linear algebra on stock enterprise's matrices, and its page."""

from types import SimpleNamespace

import numpy as np
import pytest
import red_arrays as red
from enterprise.signals import (
    deterministic_signals,
    gp_signals,
    parameter,
    selections,
    signal_base,
    utils,
    white_signals,
)
from enterprise_extensions.chromatic import chrom_exp_decay
from reports import MARKUP, Page
from scipy import linalg
from synthetic import DAY, make_pulsar

from enterprise_franken import FrankenError, FrankenPulsar
from enterprise_franken.detection import reconstruct
from enterprise_franken.detection.checks import _reconstruction
from enterprise_franken.report import write_noise_index, write_noise_page

pytestmark = pytest.mark.filterwarnings("ignore::enterprise_franken.FrankenWarning")
NAME = "J0001+0001"
COMMON = {"gw_log10_A": -13.5, "gw_gamma": 4.0}


def one_backend(backend_flags):
    return {"L": backend_flags == "L_GUPPI"}


def white_model():
    backends = selections.Selection(selections.by_backend)
    return (
        gp_signals.TimingModel()
        + white_signals.MeasurementNoise(efac=parameter.Constant(red.EFAC), selection=backends)
        + white_signals.EcorrKernelNoise(log10_ecorr=parameter.Constant(red.ECORR), selection=backends)
    )


def model(psr):
    def power_law(*names):
        amplitude, index = parameter.Uniform(-18, -11), parameter.Uniform(0, 7)
        return utils.powerlaw(
            log10_A=amplitude(names[0]) if names else amplitude, gamma=index(names[1]) if names else index
        )

    sizes = {"components": 5, "Tspan": red.SPAN}
    dip = chrom_exp_decay(log10_Amp=parameter.Uniform(-8, -4), t0=55000, log10_tau=2.5, idx=2, sign_param=-1)
    signals = (
        white_model()
        + gp_signals.FourierBasisGP(power_law(), name="red_noise", **sizes)
        + gp_signals.FourierBasisGP(power_law(*COMMON), name="gw", **sizes)
        + gp_signals.FourierBasisGP(
            power_law(), name="system", selection=selections.Selection(one_backend), **sizes
        )
        + gp_signals.BasisGP(
            power_law(), utils.createfourierdesignmatrix_dm(nmodes=5, Tspan=red.SPAN), name="dm"
        )
        + deterministic_signals.Deterministic(dip, name="dip")
    )
    return signal_base.PTA([signals(psr)])


def pulsar(label="south"):
    return FrankenPulsar({"north": make_pulsar(n_channels=3), label: make_pulsar(seed=1, backends=(label,))})


def point_of(pta):
    return {n: -5.5 if "Amp" in n else -13.2 if "log10_A" in n else 3.0 for n in pta.param_names} | COMMON


def posterior_of(pta, *, converged=True):
    point = {name: value for name, value in point_of(pta).items() if name not in COMMON}
    samples = np.random.default_rng(0).normal(list(point.values()), 0.1, (2, 50, len(point)))
    ess, rhat = dict.fromkeys(point, 87.0), dict.fromkeys(point, 1.004)
    return SimpleNamespace(param_names=list(point), samples=samples, ess=ess, rhat=rhat, converged=converged)


def test_the_reconstruction_is_that_of_dense_linear_algebra(monkeypatch):
    monkeypatch.setattr(_reconstruction, "_ROWS_IN_A_BLOCK", 20)
    psr = pulsar()
    pta = model(psr)
    point, amplitude = point_of(pta), f"{NAME}_dip_log10_Amp"
    found = reconstruct(psr, pta, point, [point | {amplitude: np.log10(each)} for each in (1e-6, 3e-6)])
    signals = {each.name: each for each in found.signals}
    assert {name: each.index for name, each in signals.items()} == {
        "red_noise": 0,
        "gw": 0,
        "system_L": 0,
        "dm": 2,
        "dip": 2,
    }

    stock = {each.signal_id: each for each in pta.pulsarmodels[0].signals}
    priors = {
        name: (stock[name].get_basis(point), np.asarray(stock[name].get_phi(point)))
        for name in ("red_noise", "gw", "system", "dm")
    }
    white, data = red.white_covariance(psr), psr.residuals - pta.get_delay(point)[0]
    covariance = white + sum(basis * phi @ basis.T for basis, phi in priors.values())
    inverse = red.marginal_inverse(covariance, psr.Mmat / np.linalg.norm(psr.Mmat, axis=0))
    explained = pta.get_delay(point)[0]
    for name, (basis, phi) in priors.items():
        signal, gain = signals["system_L" if name == "system" else name], phi[:, None] * basis.T @ inverse
        at_1400_mhz = red.fourier(signal.mjd * DAY, 5)
        spread = at_1400_mhz @ (np.diag(phi) - gain @ basis * phi) @ at_1400_mhz.T
        np.testing.assert_allclose(signal.value, at_1400_mhz @ gain @ data, rtol=1e-6, atol=1e-13)
        np.testing.assert_allclose(signal.error, np.sqrt(np.diag(spread)), rtol=1e-6)
        explained = explained + basis @ gain @ data
    days = signals["dip"].mjd - 55000
    shape = (days > 0) * np.exp(-days / 10**2.5)
    np.testing.assert_allclose(
        [signals["dip"].value, signals["dip"].error], [-(10**-5.5) * shape, 1e-6 * shape], rtol=1e-6
    )

    remainder, sigma = white @ inverse @ data, red.EFAC * psr.toaerrs
    whitened = linalg.inv(linalg.sqrtm(white / np.outer(sigma, sigma))) @ (remainder / sigma)
    np.testing.assert_allclose(found.whitened, whitened, atol=1e-6)
    epochs = found.epochs
    assert len(epochs.mjd) == 60
    for i, (system, mjd) in enumerate(zip(epochs.system, epochs.mjd, strict=True)):
        weights = (
            (np.abs(psr.toas / DAY - mjd) < 0.1) * (psr.backend_flags == found.systems[system][1]) / sigma**2
        )
        weights /= weights.sum()
        expected = weights @ remainder, weights @ (remainder + explained), np.sqrt(weights @ white @ weights)
        np.testing.assert_allclose(
            [epochs.remainder[i], epochs.residual[i], epochs.error[i]], expected, atol=1e-12
        )


def test_the_page_is_whole_and_users_text_stays_text(tmp_path):
    psr = make_pulsar(backends=("L_GUPPI", MARKUP))
    pta = model(psr)
    posterior = posterior_of(pta, converged=False)
    path = write_noise_page(tmp_path / "new", psr, pta, posterior, fixed=lambda _: COMMON)
    assert list(path.parent.iterdir()) == [tmp_path / "new" / "index.html"]
    page = Page(path.read_text(encoding="utf-8"))
    assert MARKUP in page.text and "script" not in page.tags
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    assert sum(link.startswith("data:") for link in page.links) == 1 + 5 + 2
    low, middle, high = np.quantile(
        posterior.samples[..., posterior.param_names.index(f"{NAME}_dm_gamma")], (0.05, 0.5, 0.95)
    )
    assert f"dm_gamma {middle:.2f} [{low:.2f}, {high:.2f}] not converged" in page.text
    assert "gw_log10_A = −13.50" in page.text


def test_a_posterior_with_no_parameters(tmp_path):
    psr = pulsar()
    posterior = SimpleNamespace(param_names=[], samples=np.zeros((4, 0, 0)), ess={}, rhat={}, converged=True)
    path = write_noise_page(tmp_path, psr, signal_base.PTA([white_model()(psr)]), posterior)
    text = Page(path.read_text(encoding="utf-8")).text
    assert "only white noise" in text and "2 datasets" in text and "not converged" not in text


def test_a_missing_value_and_another_pulsar_are_refused(tmp_path):
    psr = pulsar()
    pta = model(psr)
    with pytest.raises(FrankenError, match="gw_gamma, gw_log10_A"):
        write_noise_page(tmp_path, psr, pta, posterior_of(pta))
    with pytest.raises(FrankenError, match="other TOAs"):
        write_noise_page(tmp_path, make_pulsar(), pta, posterior_of(pta), fixed=lambda _: COMMON)
    assert not list(tmp_path.iterdir())


def test_the_index(tmp_path):
    rows = [(MARKUP, "a #b/index.html", False, 12.3, 1.2), (NAME, "javascript:x", True, None, None)]
    page = Page(write_noise_index(tmp_path, rows).read_text(encoding="utf-8"))
    assert page.links == ["a%20%23b/index.html", "javascript%3Ax"] and "script" not in page.tags
    assert f"{MARKUP} not converged 12" in page.text and "1 posterior of 2" in page.text
