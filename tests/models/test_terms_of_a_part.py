"""A noise-model file for a whole pulsar still serves when some of its TOAs are left out."""

import pytest
from synthetic import make_pulsar

import enterprise_franken as ef
from enterprise_franken.pulsar import cut_pulsars, split_datasets

NAME = "J0100+0000"


@pytest.mark.filterwarnings("ignore::enterprise_franken.FrankenWarning")
def test_a_backends_noise_goes_with_its_toas_but_a_misspelt_one_is_refused(tmp_path):
    def terms(psr, backend):
        text = f'format = 1\n[[term]]\nname = "group_noise_{backend}"\npulsars = "{NAME}"\ncomponents = 5\n'
        (path := tmp_path / f"{backend}.toml").write_text(text)
        names = ef.models.single_pulsar(psr, noise_model=str(path)).param_names
        return [name for name in names if "group_noise" in name]

    whole = ef.FrankenPulsar(
        {label: make_pulsar(NAME, seed=seed, backends=(label,)) for seed, label in enumerate(("one", "two"))}
    )
    assert len(terms(whole, "one")) == len(terms(split_datasets(whole)["one"], "one")) == 2
    assert terms(split_datasets(whole)["two"], "one") == terms(cut_pulsars([whole], ["two"])[0], "one") == []
    with pytest.raises(ef.FrankenError, match="group_noise_on covers no TOA"):
        terms(whole, "on")
