"""Simulated residuals, against covariances written out in full and against stock enterprise's delays."""

import pickle

import numpy as np
import pytest
from brute_force import BACKENDS, hellings_downs, search
from enterprise.pulsar import Pulsar
from enterprise.signals import deterministic_signals, gp_bases, gp_signals, parameter, signal_base, utils
from enterprise.signals import white_signals as white
from hypothesis import given, settings
from hypothesis import strategies as st
from red_arrays import COMMON_MODES, ECORR, EFAC, RED_MODES, SPAN, fourier, spectrum, white_covariance
from scipy import linalg
from synthetic import make_array, make_pulsar

import enterprise_franken as ef
from enterprise_franken import FrankenError, FrankenWarning, inject, resimulate
from enterprise_franken.cli import main
from enterprise_franken.injection._draw import realisation
from enterprise_franken.pulsar import dataset_info, save_pulsars

GW = {"gw_log10_A": -13.0, "gw_gamma": 3.0}
ANY = parameter.Uniform(-20, 20)


def power_law():
    return utils.powerlaw(log10_A=ANY("gw_log10_A"), gamma=ANY("gw_gamma"))


def background(orf=None):
    orf = orf or utils.hd_orf()
    return gp_signals.FourierBasisCommonGP(power_law(), orf, components=COMMON_MODES, Tspan=SPAN, name="gw")


@parameter.function
def sinusoid(toas, amplitude=1e-6):
    return np.sqrt(amplitude) ** 2 * np.sin(toas / 1e7)


WAVE = deterministic_signals.Deterministic(sinusoid(amplitude=ANY("amplitude")), name="wave")


def implied_covariance(pta, values, monkeypatch):
    """A draw is linear in its normal numbers, r = R z. Feeding it unit vectors gives R Rᵀ, with no noise."""

    class UnitVector:
        used = one = 0

        def standard_normal(self, size):
            self.used += size
            return 1.0 * (np.arange(self.used - size, self.used) == self.one)

    source, columns = UnitVector(), []
    monkeypatch.setattr(np.random, "default_rng", lambda _: source)
    while source.one < max(source.used, 1):
        source.used = 0
        drawn = realisation(pta, values, dict.fromkeys(pta.pulsars, ""))
        columns.append(np.concatenate([drawn[name] for name in pta.pulsars]))
        source.one += 1
    return np.transpose(columns) @ columns


def assert_same_covariance(found, expected):
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(found / scale, expected / scale, atol=1e-9)


@pytest.mark.parametrize("correlated", [True, False])
def test_the_whole_model_has_its_covariance(correlated, monkeypatch):
    psrs = make_array(3, n_epochs=5)[::-1]
    values = GW | {f"{psr.name}_red_noise_log10_A": -13.2 + 0.1 * i for i, psr in enumerate(psrs)}
    basis = linalg.block_diag(*(fourier(psr.toas, COMMON_MODES) for psr in psrs))
    orf = hellings_downs(psrs) if correlated else np.eye(3)
    expected = basis @ np.kron(orf, np.diag(spectrum(COMMON_MODES, -13.0, 3.0))) @ basis.T
    own = [
        white_covariance(psr)
        + (f := fourier(psr.toas, RED_MODES)) * spectrum(RED_MODES, -13.2 + 0.1 * i, 3.0) @ f.T
        for i, psr in enumerate(psrs)
    ]
    found = implied_covariance(search(psrs, correlated), values, monkeypatch)
    assert_same_covariance(found, expected + linalg.block_diag(*own))


@pytest.mark.parametrize("method", ["sherman-morrison", "block", "sparse", "basis"])
def test_every_form_of_ecorr(method, monkeypatch):
    psr, ecorr = make_pulsar(n_epochs=5), parameter.Constant(ECORR)
    model = gp_signals.MarginalizingTimingModel() + white.MeasurementNoise(parameter.Constant(EFAC))
    if method == "basis":
        model += gp_signals.EcorrBasisModel(ecorr, selection=BACKENDS)
    else:
        model += white.EcorrKernelNoise(ecorr, BACKENDS, method=method)
    found = implied_covariance(signal_base.PTA([model(psr)]), {}, monkeypatch)
    assert_same_covariance(found, white_covariance(psr))


def test_dense_spectra_have_enterprises_covariance(monkeypatch):
    psrs, grid = make_array(2, n_epochs=4), {"nnodes": 5, "Tspan": SPAN, "start_time": 54000 * 86400}
    model = gp_signals.FFTBasisGP(power_law(), **grid) + gp_signals.FFTBasisCommonGP(
        power_law(), utils.hd_orf(), **grid
    )
    stock, pta = (signal_base.PTA([model(psr) for psr in psrs]) for _ in range(2))
    basis = linalg.block_diag(*stock.get_basis(GW))
    assert_same_covariance(implied_covariance(pta, GW, monkeypatch), basis @ stock.get_phi(GW) @ basis.T)


def test_real_draws_whiten_to_unit_variance():
    psrs = make_array(2, n_epochs=40)
    pta, basis = (
        search(psrs, True, red=False),
        linalg.block_diag(*(fourier(p.toas, COMMON_MODES) for p in psrs)),
    )
    common = np.kron(hellings_downs(psrs), np.diag(spectrum(COMMON_MODES, -13.0, 3.0)))
    root = np.linalg.cholesky(basis @ common @ basis.T + linalg.block_diag(*map(white_covariance, psrs)))
    draws = [np.concatenate([p.residuals for p in resimulate(pta, [3.0, -13.0], seed=s)]) for s in range(30)]
    whitened = np.linalg.solve(root, np.transpose(draws))
    assert whitened.var() == pytest.approx(1, abs=4 * np.sqrt(2 / whitened.size))
    assert abs(np.mean(whitened[:80] * whitened[80:])) < 4 / np.sqrt(whitened.size / 2)


def test_a_basis_follows_its_parameters():
    psr = ef.FrankenPulsar(make_pulsar())
    basis = gp_bases.createfourierdesignmatrix_chromatic(nmodes=3, Tspan=SPAN, idx=ANY("idx"))
    signal = gp_signals.BasisGP(power_law(), basis, name="chrom")
    flat, steep = (inject(psr, signal, GW | {"idx": i}, seed=1)[0].residuals - psr.residuals for i in (0, 4))
    np.testing.assert_allclose(steep, flat * (1400 / psr.freqs) ** 4, rtol=1e-6)


def test_a_delay_is_added_to_chosen_pulsars_in_their_own_order():
    psrs = make_array(2)
    psrs[0]._sort = False
    psrs[0].sort_data()
    first, second = inject(psrs, lambda psr: WAVE if psr.name == psrs[0].name else None, {"amplitude": 2e-6})
    np.testing.assert_allclose(first.residuals, psrs[0].residuals + 2e-6 * np.sin(psrs[0].toas / 1e7))
    np.testing.assert_array_equal(second.residuals, psrs[1].residuals)
    assert [len(info.injections) for psr in (first, second) for info in dataset_info(psr).values()] == [1, 0]


@settings(max_examples=6)
@given(st.permutations(range(3)), st.integers(0, 2**70))
def test_the_order_of_the_pulsars_does_not_matter(order, seed):
    psrs, signal = make_array(3, n_epochs=6), background() + white.MeasurementNoise(parameter.Constant(1.0))
    straight, mixed = (inject([psrs[i] for i in each], signal, GW, seed=seed) for each in (range(3), order))
    for i, psr in zip(order, mixed, strict=True):
        np.testing.assert_array_equal(psr.residuals, straight[i].residuals)
    again = inject(straight, signal, GW, seed=seed)[0].residuals - straight[0].residuals
    assert not np.allclose(again, straight[0].residuals - psrs[0].residuals, atol=1e-9)


def test_the_originals_are_untouched_and_the_real_residuals_play_no_part():
    psrs = [ef.FrankenPulsar(psr) for psr in make_array(2)]
    pta, before = search(psrs, True, red=False), pickle.dumps(psrs)
    value, state = pta.get_lnlikelihood(np.array([3.0, -14.0])), np.random.get_state()[1].copy()
    drawn, louder = resimulate(pta, GW, seed=1), inject(psrs, WAVE, {"amplitude": 1e-3})
    louder[0]._toaerrs *= 2
    assert pickle.dumps(psrs) == before and (np.random.get_state()[1] == state).all()
    assert pta.get_lnlikelihood(np.array([3.0, -14.0])) == value
    second = resimulate(search(louder, True, red=False), GW, seed=1)[1]
    np.testing.assert_array_equal(second.residuals, drawn[1].residuals)
    assert [entry["action"] for entry in dataset_info(second)["NANOGrav"].injections] == ["resimulate"]


def test_the_record_survives_saving_and_combining(tmp_path, capsys):
    psrs = inject(make_array(2), background(), GW)
    save_pulsars(psrs, tmp_path / "psrs")
    more = make_pulsar(psrs[0].name, seed=4, backends=("X",), pta="PPTA")
    with pytest.warns(FrankenWarning, match="not in all the datasets of J0000"):
        joined = ef.combine({"old": tmp_path / "psrs", "new": [more]})[0]
    (entry,) = next(iter(dataset_info(joined).values())).injections
    assert (entry["signals"], entry["params"]) == (["gw"], GW)
    repeated = inject(make_array(2), background(), entry["params"], seed=entry["seed"])[0]
    for psr in (repeated, Pulsar(str(tmp_path / "psrs" / f"{joined.name}.feather"))):
        np.testing.assert_array_equal(psr.residuals, joined.residuals[joined.flags["dataset"] != "new"])
    assert not main(["inspect", str(tmp_path / "psrs")])
    assert "added gw with gw_gamma = 3, gw_log10_A = -13 (seed" in capsys.readouterr().out


def test_a_free_spectrum_is_a_vector_or_its_parts():
    pta = ef.models.curn(make_array(1), psd="spectrum", n_gwbfreqs=2, red_noise=False)
    forms = ({"gw_log10_rho": [-6, -7]}, {"gw_log10_rho_1": -7, "gw_log10_rho_0": -6}, np.array([-6, -7]))
    first, *others = (resimulate(pta, params, seed=2)[0].residuals for params in forms)
    np.testing.assert_array_equal(others, [first, first])
    for params, cause in (({"gw_log10_rho": -6}, "2 finite numbers"), ({"gw_log10_rho_0": -6}, "all of")):
        with pytest.raises(FrankenError, match=cause):
            resimulate(pta, params)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("signal", "params", "cause"),
    [
        (background(), {"gw_gamma": 3}, "no value for gw_log10_A"),
        (background(), GW | {"gw_log10A": -14}, "no parameter gw_log10A. The nearest: gw_log10_A"),
        (background(), GW | {"gw_gamma": np.nan}, "gw_gamma must be a finite number"),
        (background(), GW | {"gw_gamma": "3"}, "gw_gamma must be a finite number"),
        (background(), [3], "2 numbers"),
        (background(), GW | {"gw_gamma": 300.0}, "gw of J0000.*not finite"),
        (
            background(parameter.Function(lambda a, b: 1.0 if all(a == b) else -0.9)),
            GW,
            "negative eigenvalue",
        ),
        (white.MeasurementNoise(parameter.Constant()), {}, "no value for J0000.0000_efac"),
        (WAVE, {"amplitude": -1.0}, "not finite in J0000"),
        (gp_signals.TimingModel(), {}, "nothing to inject"),
        (power_law(), GW, "must be an enterprise signal"),
    ],
)
def test_bad_input_names_its_cause(signal, params, cause):
    with pytest.raises(FrankenError, match=cause):
        inject(make_array(3, n_epochs=4), signal, params)


def test_other_mistakes():
    psrs = make_array(2, n_epochs=4)
    with pytest.warns(FrankenWarning, match="zero at every TOA"):
        inject(psrs, WAVE, {"amplitude": 0})
    with pytest.warns(FrankenWarning, match="not correlated"):
        inject(psrs, lambda _: background(), GW)
    with pytest.raises(FrankenError, match="more than once"):
        inject(psrs * 2, background(), GW)
    with pytest.raises(FrankenError, match="seed"):
        inject(psrs, background(), GW, seed=-1)
    with pytest.raises(FrankenError, match="takes an enterprise PTA"):
        resimulate(psrs, GW)
