"""What a description file asks for is in the model, or is named in an error or a warning."""

import warnings

import pytest
from release_styles import epta

from enterprise_franken import FrankenError, FrankenPulsar, FrankenWarning, models

ONE, OTHER = "J0001-0001", "J1234+5678"


@pytest.fixture
def build(tmp_path):
    psrs = [FrankenPulsar(epta(ONE)), FrankenPulsar(epta(OTHER, backends=("EFF.1380",)))]

    def build(text, count=2, **keywords):
        (tmp_path / "model.toml").write_text(f"format = 1\n{text}", encoding="utf-8")
        return models.curn(psrs[:count], n_gwbfreqs=2, noise_model=tmp_path / "model.toml", **keywords)

    return build


RELEASE = '[[release]]\nname = "Ours"\nbackends = ["EFF.*", "NRT.*"]\n'


@pytest.mark.parametrize("head", ["", RELEASE])
@pytest.mark.parametrize(
    ("term", "message"),
    [
        ('name = "group_noise_NRT.200"', "group_noise_NRT.200 changes nothing in any pulsar.*no TOAs"),
        ('name = "group_noise_NRT.2000"\nflag = "sis"', "group_noise_NRT.2000 changes nothing"),
        ('name = "band_noise_high"', "band_noise_high changes nothing"),
        ('name = "basis_ecorr_group_NRT.2000"', "simultaneous"),
        (f'name = "dmexp_1"\npulsars = "{ONE}"\nt0 = [47500, 47600]', f"dmexp_1 .* in {ONE}.*outside"),
        ('name = "dmgauss"\nepoch = 70000', "dmgauss .*outside"),
        ('name = "hf_noise"\ninclude = false', "hf_noise .*no such term"),
        (f'name = "hf_noise"\npulsars = ["{ONE}", "J1234+5687"]', r"no pulsar J1234\+5687"),
    ],
)
def test_a_term_that_changes_nothing_is_named(build, head, term, message):
    with pytest.warns(FrankenWarning, match=message):
        build(f"{head}[[term]]\n{term}")


def test_a_term_that_a_keyword_overrules_is_named(build):
    with pytest.warns(FrankenWarning) as caught:
        build('[[term]]\nname = "dm_gp"\ncomponents = 7', dm_noise=False)
    assert any("dm_gp changes nothing" in str(one.message) for one in caught)


def test_one_pulsar_of_an_arrays_file_is_questioned_only_for_a_misspelling(build):
    with warnings.catch_warnings():
        warnings.simplefilter("error", FrankenWarning)
        build(f'[[term]]\nname = "hf_noise"\npulsars = ["{ONE}", "{OTHER}"]', count=1)
    with pytest.warns(FrankenWarning, match="no pulsar J0001-0010"):
        build(f'{RELEASE}[[term]]\nname = "hf_noise"\npulsars = ["J0001-0010", "{OTHER}"]', count=1)


@pytest.mark.filterwarnings("error::enterprise_franken.FrankenWarning")
def test_terms_that_reach_some_pulsar_pass_in_silence(build):
    text = '[[term]]\nname = "group_noise_NRT.2000"\n[[term]]\nname = "dm1yr"\npulsars = "J0001\u22120001"'
    names = build(text).param_names
    assert [name for name in names if name.endswith(("2000_gamma", "phase"))] == [
        f"{ONE}_dm1yr_phase",
        f"{ONE}_group_noise_NRT.2000_gamma",
    ]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ('name = "dm_gp"\nlog10_A = 1e-14', "log10_A .*logarithm"),
        ('name = "red_noise"\nlog10_A = [1e-18, 1e-11]', "log10_A .*logarithm"),
        ('name = "gp_sw"\nlog10_A = 1e-7', "log10_A .*logarithm"),
        ('name = "dmexp_1"\nlog10_Amp = -1e-6', "log10_Amp .*logarithm"),
        ('name = "band_noise_0.7_0.96"', "band_noise_0.7_0.96 .*MHz"),
        ('name = "band_noise_0_960000000"', "MHz"),
        ('name = "band_noise_960_700"', "lower and then"),
    ],
)
def test_a_value_in_the_wrong_unit_is_refused(build, term, message):
    with pytest.raises(FrankenError, match=message):
        build(f"[[term]]\n{term}")
