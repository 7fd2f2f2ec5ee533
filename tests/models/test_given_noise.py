"""A noise dictionary means the same to `Source(noise=)`, to a model's `noisedict` and to `-O noisedict=`."""

import json

import numpy as np
import pytest
from enterprise_extensions import models as stock
from synthetic import make_pulsar

from enterprise_franken import FrankenError, FrankenPulsar, FrankenWarning, Source, merged_noisedict, models
from enterprise_franken.cli._model_arguments import with_noise_file_read

J, B = "J1824-2452", "B1821-24"
VALUES = {"L_GUPPI_efac": 2.0, "L_GUPPI_log10_t2equad": -6.0, "L_GUPPI_log10_ecorr": -5.9}
POINT = {f"{J}_red_noise_log10_A": -14.0, f"{J}_red_noise_gamma": 3.0}
pytestmark = pytest.mark.filterwarnings("error::enterprise_franken.FrankenWarning")


def pulsar(**options):
    return make_pulsar(J, radec=(4.81944, -0.43406), **{"backends": ("L_GUPPI",)} | options)


def flat(values, name=J):
    return {f"{name}_{key}": value for key, value in values.items()}


@pytest.fixture(params=["Source", "keyword", "option", "stock builder"])
def build(request, tmp_path):
    def build(noise):
        (path := tmp_path / "noise.json").write_text(json.dumps(noise))
        if request.param == "Source":
            return models.single_pulsar(FrankenPulsar(Source(pulsar(), noise=path)))
        if request.param == "keyword":
            return models.single_pulsar(pulsar(), noisedict=noise)
        options = with_noise_file_read({"noisedict": str(path)})
        if request.param == "option":
            return models.single_pulsar(FrankenPulsar(pulsar()), **options)
        return models.model_1([pulsar()], tm_marg=True, **options)

    return build


@pytest.fixture(scope="module")
def expected():
    return stock.model_1([pulsar()], noisedict=flat(VALUES), tm_marg=True).get_lnlikelihood(POINT)


@pytest.mark.parametrize("noise", [{J: VALUES}, flat(VALUES, B), flat(VALUES, "J1824\u22122452"), VALUES])
def test_every_form_gives_the_stock_likelihood(build, expected, noise):
    assert build(noise).get_lnlikelihood(POINT) == pytest.approx(expected, abs=1e-6)


def test_temponests_equad_is_converted_with_its_efac(expected):
    noise = flat(VALUES | {"L_GUPPI_log10_tnequad": np.log10(2e-6)})
    del noise[f"{J}_L_GUPPI_log10_t2equad"]
    pta = models.single_pulsar(pulsar(), noisedict=noise)
    assert pta.get_lnlikelihood(POINT) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("L_GUPPI_efac", True),
        ("L_GUPPI_efac", None),
        ("L_GUPPI_log10_t2equad", 1e-6),
        ("L_GUPPI_log10_dmequad", 1e-3),
    ],
)
def test_impossible_values_are_refused(build, key, value):
    with pytest.raises(FrankenError, match=key):
        build(flat(VALUES | {key: value}))


def test_a_band_ecorr_in_seconds_is_refused():
    noise = flat(VALUES | {"basis_ecorr_all_dr2_log10_ecorr": 1e-7})
    with pytest.raises(FrankenError, match=r"all_dr2.*log10 of seconds"):
        FrankenPulsar(Source(pulsar(), noise=noise))
    with pytest.raises(FrankenError, match=r"all_dr2.*log10 of seconds"):
        models.single_pulsar(pulsar(), noisedict=noise)


def test_a_misspelt_pulsar_is_named(build):
    noise = flat(VALUES)
    noise["J1824-2425_L_GUPPI_log10_dmequad"] = -4.0
    with pytest.warns(FrankenWarning, match="Is J1824-2425 a misspelling"):
        build(noise)


def test_a_misspelt_backend_does_not_hide_behind_stored_values():
    psr = pulsar(backends=("L_GUPPI", "S_GUPPI"))
    noise = {key.replace("S_GUPPI", "S_GUPI"): value for key, value in psr.noisedict.items()}
    for source in (psr, FrankenPulsar(psr)):
        with pytest.warns(FrankenWarning, match="S_GUPI are not used.*given for S_GUPPI"):
            FrankenPulsar(Source(source, noise=noise))
    FrankenPulsar(Source(psr, noise=noise | psr.noisedict))


def test_one_datasets_values_are_no_misspelling_in_another():
    psr = FrankenPulsar({"a": pulsar(), "b": pulsar(seed=2, backends=("S_GUPPI",))})
    assert FrankenPulsar(Source(psr, noise=flat(VALUES))).noisedict[f"{J}_L_GUPPI_efac"] == 2


def test_a_dictionary_of_other_pulsars_is_said_to_change_nothing():
    with pytest.warns(FrankenWarning, match=r"changes nothing.*J0030\+0451"):
        models.single_pulsar(pulsar(), noisedict=flat(VALUES, "J0030+0451"))


def test_an_edited_ecorr_wins_over_its_copy_for_basis_models(expected):
    noise = merged_noisedict(pulsar())
    assert models.single_pulsar(pulsar(), noisedict=noise).unused_noise_keys == {}
    with pytest.warns(FrankenWarning, match="basis_ecorr_L_GUPPI_log10_ecorr is not used"):
        psr = FrankenPulsar(Source(pulsar(), noise=noise | flat(VALUES)))
    assert models.single_pulsar(psr).get_lnlikelihood(POINT) == pytest.approx(expected, abs=1e-6)
