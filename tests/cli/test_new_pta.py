"""Data that come with no noise model: the default terms, fitted white noise, and chosen terms."""

import json
import re

import numpy as np
import pytest
from enterprise.signals import gp_signals, parameter, selections, signal_base, white_signals
from reports import franken
from scipy.special import logsumexp
from stock_reference import write_discovery_feather
from synthetic import make_pulsar
from unknown_pta import EFAC, observed, true_white

import enterprise_franken as ef
from enterprise_franken import FrankenWarning, models
from enterprise_franken.inference.noise._terms import _Judge

NAME = "J0100+0000"
pytestmark = pytest.mark.filterwarnings("ignore::enterprise_franken.FrankenWarning")


def test_an_unknown_pta_without_dmx_gets_dm_noise_and_a_warning():
    with pytest.warns(
        FrankenWarning, match="assumes: J0100.0000 .dm_gp for Ours, which has no DMX.*--choose"
    ):
        pta = models.single_pulsar(ef.FrankenPulsar(observed(NAME)))
    assert f"{NAME}_dm_gp_log10_A" in pta.param_names
    for keywords in ({"dm_noise": False}, {"noise_model": "basic"}):
        assert f"{NAME}_dm_gp_log10_A" not in models.single_pulsar(observed(NAME), **keywords).param_names


def test_a_release_without_ecorr_gets_none_when_it_has_no_values():
    known, unknown = (make_pulsar(backends=(b,), noise=False) for b in ("NRT.NUPPI.1484", "L"))
    assert [
        any("ecorr" in name for name in models.single_pulsar(p).param_names) for p in (known, unknown)
    ] == [False, True]


def test_a_terms_bayes_factor_at_fixed_noise_is_the_mean_likelihood_over_its_prior():
    psr = observed(NAME, n_epochs=63, red_noise=-13, group_noise_mid=-13)
    options = {"noisedict": true_white(psr), "dm_noise": False, "chromatic_noise": False}
    candidates = [
        each
        for each in models.candidates_of(psr, options)
        if each.name in ("red_noise", "group_noise_mid", "n_earth")
    ]
    names = [each.name for each in candidates]
    red = {f"{NAME}_red_noise_log10_A": -13.0, f"{NAME}_red_noise_gamma": 3.0}
    found = _Judge(models.trial_model(psr, options, candidates, names, {}), candidates).ln_b(red)
    without = models.trial_model(psr, options, candidates, names[:1], {}).get_lnlikelihood(red)
    grid = [(a, g) for a in np.arange(-19.85, -11, 0.3) for g in np.arange(0.5, 7)]
    keys = [f"{NAME}_group_noise_mid_{key}" for key in ("log10_A", "gamma")]
    for name, points in (
        ("group_noise_mid", [dict(zip(keys, point, strict=True)) for point in grid]),
        ("n_earth", [{f"{NAME}_n_earth": density} for density in np.arange(0.05, 20, 0.1)]),
    ):
        stock = models.trial_model(psr, options, candidates, ["red_noise", name], {})
        values = [stock.get_lnlikelihood(red | point) for point in points]
        assert found[name] == pytest.approx(logsumexp(values) - np.log(len(values)) - without, abs=0.1)


@pytest.mark.slow
def test_from_no_noise_values_to_a_model_that_combine_and_enterprise_read(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "new").mkdir()
    psrs = [observed(NAME, dm_gp=-12.6, group_noise_mid=-12.3), observed("J0200+0000", red_noise=-12.8)]
    for psr in psrs:
        write_discovery_feather(psr, tmp_path / "new" / f"{psr.name}.feather")
    assert (
        franken("combine", "new=new", "-o", "psrs") == 0 and "franken noise psrs" in capsys.readouterr().out
    )
    command = ["noise", "psrs", "-o", "noise", "--choose", "-O", "n_gwbfreqs=3", "--ess", 30, "--seed", 1]
    assert franken(*command) == 0
    text = (tmp_path / "noise" / "model.toml").read_text()
    needed = [re.findall(r"# (\S+): ln B = [^,]*, so it is needed", part) for part in text.split('# "J')[1:]]
    assert needed == [["dm_gp", "group_noise_mid"], ["red_noise"]]
    assert franken(*command, "--resume") == 0 and "sampled again" not in capsys.readouterr().err

    values = json.loads((tmp_path / "noise" / "noise.json").read_text())
    backends = selections.Selection(selections.by_backend)
    white = white_signals.MeasurementNoise(parameter.Constant(), parameter.Constant(), backends)
    stock = signal_base.PTA([(white + gp_signals.TimingModel())(psrs[1])])
    stock.set_default_params(values)
    assert np.sqrt(np.mean(stock.get_ndiag({})[0] / psrs[1].toaerrs ** 2)) == pytest.approx(EFAC, rel=0.15)

    for number, release in enumerate(("new=new", "new=psrs")):
        assert franken("combine", release, "--noise", "new=noise", "-o", f"fitted{number}") == 0
        assert franken("inspect", f"fitted{number}") == 0
        assert f"is not their release's:\n  {NAME}, new: low, mid, top" in capsys.readouterr().out
        pta = models.curn(ef.load(f"fitted{number}"), n_gwbfreqs=3, noise_model="noise/model.toml")
        terms = {name.removesuffix("_gamma") for name in pta.param_names if name.endswith("_gamma")}
        assert terms == {"gw", f"{NAME}_dm_gp", f"{NAME}_group_noise_mid", "J0200+0000_red_noise"}
        assert len(pta.param_names) == 8 and not pta.unused_noise_keys
