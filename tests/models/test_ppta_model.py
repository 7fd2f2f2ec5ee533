"""PPTA DR3's model, against one written out in stock enterprise from the PPTA's description of it."""

import json
import re

import jax
import numpy as np
import pytest
from enterprise.signals.signal_base import PTA
from ppta_quantiles import medians, outside, sample
from release_styles import parkes, plausible_point, stock_ppta_model, with_keys

from enterprise_franken import FrankenPulsar, Source, models
from enterprise_franken.backend import compiled
from enterprise_franken.backend.runtime import lean_jit
from enterprise_franken.models._choose import choose_terms
from enterprise_franken.models._options import NoiseOptions
from enterprise_franken.models._origin import origins_of

# Between them, these have every kind of term.
NAMES = ["J0437-4715", "J0613-0200", "J1603-7202", "J1713+0747"]
BANDS = {f"basis_ecorr_{band}_log10_ecorr": -6.5 for band in ("40CM", "20CM_uwl", "all_dr2", "all_uwl")}


def released(name, keys=BANDS):
    return FrankenPulsar({"anything": with_keys(parkes(name), keys)})


@pytest.mark.parametrize("name", NAMES)
def test_every_term_has_the_pptas_prior_and_likelihood(name):
    psr = released(name)
    pta = models.single_pulsar(psr)
    reference = stock_ppta_model(psr, psr.noisedict | {f"{name}_{key}": v for key, v in BANDS.items()})
    assert list(map(repr, pta.params)) == list(map(repr, reference.params))
    for seed in range(2):
        point = plausible_point(pta, seed)
        expected = reference.get_lnlikelihood(point)
        assert pta.get_lnlikelihood(point) == pytest.approx(expected, abs=1e-4)
        assert PTA(pta.pulsarmodels).get_lnlikelihood(point) == pytest.approx(expected, abs=1e-4)


def test_fixed_system_noise_is_the_free_model_at_the_releases_values():
    """Its columns are marginalised once, also under the dips and the wind, which stay free."""
    values = {"hf_noise_log10_A": -13.2, "hf_noise_gamma": 1.0}
    values |= {"band_noise_low_log10_A": -12.8, "band_noise_low_gamma": 2.0}
    psrs = [released("J1713+0747", BANDS | values), released("J0711-6830")]
    free, fixed = (models.hd(psrs, n_gwbfreqs=3, system_noise=each) for each in ("release", "fixed"))
    held = {f"J1713+0747_{key}": value for key, value in values.items()}
    assert set(free.param_names) - set(fixed.param_names) == set(held)
    assert compiled(fixed).pulsars()[0].fixed_columns < compiled(free).pulsars()[0].fixed_columns - 50
    point = plausible_point(fixed, 0)
    expected = PTA(free.pulsarmodels).get_lnlikelihood(point | held)
    assert fixed.get_lnlikelihood(point) == pytest.approx(expected, abs=1e-4)
    x = np.array([point[name] for name in fixed.param_names])
    assert jax.jit(fixed.lnlikelihood_jax)(x) == pytest.approx(expected, abs=1e-4)


def test_every_term_is_compiled_and_has_its_gradient(tmp_path):
    events = tmp_path / "events.toml"
    events.write_text(
        'format = 1\n[[term]]\nname = "dm1yr"\n[[term]]\nname = "dmgauss"\nepoch = [57e3, 58e3]'
    )
    pta = models.single_pulsar(released("J1713+0747"), noise_model=events)
    point, stock = plausible_point(pta, 0), PTA(pta.pulsarmodels)
    x = np.array([point[name] for name in pta.param_names])
    gradient = lean_jit(jax.grad(pta.lnlikelihood_jax), cpu=True)(x)
    for direction in np.random.default_rng(0).normal(0, 1e-4, (3, len(x))):
        change = (stock.get_lnlikelihood(x + direction) - stock.get_lnlikelihood(x - direction)) / 2
        assert gradient @ direction == pytest.approx(change, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "wind"),
    [
        ("J1603-7202", []),
        ("J0613-0200", ["n_earth:Uniform(pmin=0, pmax=20)"]),
        (
            "J0711-6830",
            ["gp_sw_gamma:Uniform(pmin=-4, pmax=4)", "gp_sw_log10_A:Uniform(pmin=-10, pmax=-3)"],
        ),
    ],
)
def test_the_search_frees_the_wind_only_where_the_ppta_does(name, wind):
    keys = BANDS | {"gp_sw_log10_A": -7.0, "gp_sw_gamma": 1.0, "n_earth": 3.0, "nmodel": 0.2}
    pta = models.curn([released(name, keys)], n_gwbfreqs=2)
    priors = [repr(param).removeprefix(f"{name}_") for param in pta.params]
    assert [prior for prior in priors if prior.startswith(("n_earth", "gp_sw"))] == wind
    assert pta.unused_noise_keys == {}
    assert ("anything:gp_sw_gamma" in pta.skipped_noise_keys[name]) == (len(wind) < 2)


def test_no_key_of_the_real_noise_files_is_left_without_a_reason(data):
    """The values are the release's, on made-up TOAs of its backends."""
    for path in sorted((data / "ppta_dr3_full" / "noiseFiles_maxlike").glob("*.json")):
        name, values = path.name.split("_")[0], json.loads(path.read_text())
        backends = [key[len(name) + 1 : -len("_efac")] for key in values if key.endswith("_efac")]
        psr = FrankenPulsar(Source(parkes(name, backends), noise=path))
        options = NoiseOptions()
        choice = choose_terms(psr, origins_of(psr, options.releases), options, {psr.datasets[0]: 3e8})
        assert choice.unused == []
        assert [key.partition(":")[2] for key in choice.skipped] == ["nmodel"]
        listed = {key.removeprefix(f"{name}_") for key in values if not re.search("efac|equad|ecorr", key)}
        ours = {
            "n_earth" if key == "n_earth" else f"{term.name}_{key}"
            for term in choice.terms
            for key, prior in term.priors.items()
            if isinstance(prior, tuple)
        }
        assert ours == {re.sub("_(mid|high)_(mid|high)", r"_\1", key) for key in listed - {"nmodel"}}


@pytest.mark.slow
def test_a_real_pulsars_posterior_is_the_one_that_the_ppta_released(data, ppta_results):
    posterior = sample(data, "J0030+0451", ess=100, chains=2)
    ours, theirs = medians(posterior, "J0030+0451"), ppta_results["J0030+0451"]
    assert posterior.converged and ours.keys() == theirs.keys()
    assert outside(ours, theirs) == {}
