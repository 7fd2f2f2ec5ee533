import importlib
import inspect
import subprocess
import sys

import numpy as np
import pytest
from enterprise.signals import gp_bases, gp_priors, gp_signals, parameter, white_signals
from enterprise.signals.signal_base import PTA
from enterprise_extensions import models as stock
from release_styles import EPTA_KEYS, two_release_array
from synthetic import make_pulsar

from enterprise_franken import (
    FrankenError,
    FrankenPulsar,
    FrankenWarning,
    accelerate,
    available_models,
    cli,
    merged_noisedict,
    models,
)

BUILDERS = [
    name for name, value in vars(stock).items() if name.startswith("model_") and inspect.isfunction(value)
]
BROKEN = {"model_2a_drop_be", "model_2a_drop_crn"}


@pytest.fixture(scope="module")
def psrs():
    return two_release_array(2)


def prior_draw(pta):
    np.random.seed(0)
    return np.hstack([param.sample() for param in pta.params])


def test_every_stock_builder_is_registered_with_its_signature():
    assert available_models() == sorted({*BUILDERS, "curn", "hd", "single_pulsar"} - BROKEN)
    assert set(available_models()) <= set(dir(models))
    for name in BUILDERS:
        assert inspect.signature(getattr(models, name)) == inspect.signature(getattr(stock, name))
    assert not hasattr(models, "model_9z")


@pytest.mark.parametrize("name", BUILDERS)
def test_each_wrapped_builder_gives_the_stock_likelihood(psrs, name):
    builder = getattr(stock, name)
    subject = psrs[0] if "psr" in inspect.signature(builder).parameters else psrs
    keywords = {"common_components": 3, "red_components": 3} if name == "model_general" else {"components": 3}
    # The stock model_cw finds its noise values only with ECORR as a kernel, which is the same model.
    kernel = {"gp_ecorr": False} if name == "model_cw" else {}
    try:
        reference = builder(subject, noisedict=merged_noisedict(psrs), **keywords, **kernel)
    except ValueError:
        assert name in BROKEN, "only these fail in stock enterprise 3.5"
        with pytest.raises(FrankenError, match="with or without this package"):
            getattr(models, name)(subject, **keywords)
        return
    assert name not in BROKEN, "it runs now, so it should be listed"
    pta, x = getattr(models, name)(subject, **keywords), prior_draw(reference)
    assert pta.param_names == reference.param_names
    assert pta.backend_summary()
    assert pta.get_lnlikelihood(x) == pytest.approx(reference.get_lnlikelihood(x), abs=1e-3)


def test_either_equad_convention_and_bare_models_get_the_same_noise(psrs):
    usual = models.model_2a(psrs, components=3)
    x = prior_draw(usual)
    temponest = models.model_2a(psrs, components=3, tnequad=True)
    bare = PTA(models.model_2a(psrs, components=3, psr_models=True))
    for pta in (temponest, bare):
        assert pta.get_lnlikelihood(x) == pytest.approx(usual.get_lnlikelihood(x), abs=1e-5)


def test_a_given_noisedict_wins_even_by_position(psrs):
    noise = {key: 2.0 if key.endswith("efac") else value for key, value in merged_noisedict(psrs).items()}
    reference = stock.model_2a(psrs, "powerlaw", noise, 3)
    x = prior_draw(reference)
    ours = models.model_2a(psrs, "powerlaw", noise, 3)
    assert ours.get_lnlikelihood(x) == pytest.approx(reference.get_lnlikelihood(x), abs=1e-5)


def test_backends_with_no_values_are_listed_unless_they_are_sampled():
    psr = FrankenPulsar(make_pulsar(noise=False))
    with pytest.raises(FrankenError, match=r"J0001\+0001.*L_GUPPI, S_GUPPI"):
        models.model_2a([psr])
    assert f"{psr.name}_L_GUPPI_efac" in models.model_2a([psr], white_vary=True, components=3).param_names


def test_a_builder_that_leaves_out_dm_noise_says_so(recwarn):
    psrs = two_release_array(2, keys=EPTA_KEYS)
    models.model_general(psrs, dm_var=True, dm_components=3, red_components=3, common_components=3)
    assert not [warning for warning in recwarn if "DM noise" in str(warning.message)]
    with pytest.warns(FrankenWarning, match=r"no DM noise.*J0000\+0000, J0100\+0000"):
        models.model_2a(psrs, components=3)


def test_a_chromatic_basis_with_the_keyword_of_later_extensions_runs(psrs):
    def model(**keywords):
        spectrum = gp_priors.powerlaw(log10_A=parameter.Uniform(-14, -12), gamma=3.0)
        basis = gp_bases.createfourierdesignmatrix_chromatic(
            nmodes=3, idx=parameter.Uniform(2, 5), **keywords
        )
        white = white_signals.MeasurementNoise(parameter.Constant(1.0))
        return PTA([(white + gp_signals.BasisGP(spectrum, basis, name="chrom_gp"))(psrs[0])])

    x = np.array([4.0, -13.0])
    expected = model().get_lnlikelihood(x)
    assert accelerate(model(fref=1400)).get_lnlikelihood(x) == pytest.approx(expected, abs=1e-6)
    if "fref" not in inspect.signature(gp_bases.createfourierdesignmatrix_chromatic).parameters:
        with pytest.raises(FrankenError, match="fref=800"):
            accelerate(model(fref=800))


THIRD_PARTY_CODE = """
from enterprise_extensions.models import model_1
from enterprise_franken import merged_noisedict

def red_only(psrs, components=2):
    return model_1(psrs, noisedict=merged_noisedict(psrs), components=components)
"""
THIRD_PARTY_PROJECT = """
[project]
name = "franken-extras"
version = "1"

[project.entry-points."enterprise_franken.models"]
red_only = "franken_extras:red_only"
broken = "franken_extras:absent"
model_2a = "franken_extras:red_only"

[build-system]
requires = []
build-backend = "setuptools.build_meta"
"""


def test_a_package_installed_with_pip_adds_a_model(psrs, tmp_path, monkeypatch):
    source, site = tmp_path / "source", tmp_path / "site"
    source.mkdir()
    (source / "franken_extras.py").write_text(THIRD_PARTY_CODE)
    (source / "pyproject.toml").write_text(THIRD_PARTY_PROJECT)
    offline = [
        "--no-index",
        "--no-build-isolation",
        "--no-deps",
        "--no-cache-dir",
        "--disable-pip-version-check",
    ]
    subprocess.run([sys.executable, "-m", "pip", "install", *offline, "--target", site, source], check=True)
    assert "red_only" not in available_models()
    monkeypatch.syspath_prepend(site)

    assert "red_only" in available_models()
    assert models.red_only is importlib.import_module("franken_extras").red_only
    assert models.model_2a.__wrapped__ is stock.model_2a
    with pytest.raises(FrankenError, match="franken_extras:absent"):
        _ = models.broken
    psrs[0].to_feather(tmp_path / "a.feather")
    command = ["sample", str(tmp_path / "a.feather"), "-o", str(tmp_path / "chains"), "--steps", "50"]
    assert cli.main([*command, "--model", "red_only", "-O", "components=3"]) == 0
    assert np.loadtxt(tmp_path / "chains" / "chain_1.txt").shape == (6, 2 + 4)
