"""A sampler that cannot converge stops, and says so."""

import pytest
from physics import OPTIONS, array

import enterprise_franken as ef
from enterprise_franken.inference.array import _two_stages
from enterprise_franken.inference.noise import _draws

pytestmark = pytest.mark.filterwarnings("ignore:These datasets have EFACs")


def test_a_pulsars_noise_is_given_up_after_its_sweeps_and_can_be_resumed(monkeypatch, tmp_path):
    psrs = array()[:1]
    with monkeypatch.context() as patch, pytest.warns(ef.FrankenWarning, match="Not converged: J.*resume"):
        patch.setattr(_draws, "_MOST_SWEEPS", 0)
        assert not ef.sample_noise(psrs, tmp_path, seed=0, **OPTIONS).converged
    assert ef.sample_noise(psrs, tmp_path, resume=True, **OPTIONS).converged


def test_a_warm_up_that_never_settles_is_not_called_converged(curn, monkeypatch):
    monkeypatch.setattr(_two_stages, "_MOVED", 0)
    monkeypatch.setattr(_two_stages, "_MOST_RESTARTS", 2)
    with pytest.warns(ef.FrankenWarning, match="did not settle"):
        assert not ef.sample_posterior(curn.pta, ess=50, seed=0).converged
