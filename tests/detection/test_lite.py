import numpy as np
import pytest
from enterprise.signals.utils import create_quantization_matrix
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import hmean
from synthetic import DAY, make_pulsar

from enterprise_franken import FrankenPulsar
from enterprise_franken.detection import lite, lite_choice
from enterprise_franken.detection.statistic._lite import figure_of_merit


@given(seed=st.integers(0, 10**6), days=st.floats(2, 3000))
def test_the_figure_of_merit_is_the_published_one(seed, days):
    rng = np.random.default_rng(seed)
    toas, errors = (55000 + rng.uniform(0, days, 50)) * DAY, rng.lognormal(-14, 1, 50)
    cadence = np.ptp(toas) / create_quantization_matrix(toas, dt=DAY, nmin=1)[0].shape[1]
    squared = np.ptp(toas) / (hmean(errors) ** 2 * cadence) ** (3 / 13)
    assert figure_of_merit(toas, errors) ** 2 == pytest.approx(squared, rel=1e-12)


@pytest.mark.parametrize("advantage", [{"toaerr": 5e-7}, {"years": 20}, {"n_epochs": 90}])
def test_precision_span_and_cadence_each_win(advantage):
    better = make_pulsar(seed=2, backends=("X", "Y"), pta="EPTA", **advantage)
    psr = FrankenPulsar({"plain": make_pulsar(seed=1), "better": better})
    (kept,) = lite([psr])
    assert lite_choice(psr) == "better"
    assert (kept.name, kept.datasets, kept.noisedict) == (psr.name, ["better"], better.noisedict)
    np.testing.assert_array_equal(kept.residuals, better.residuals)
    np.testing.assert_array_equal(kept.Mmat, better.Mmat)


def test_pulsars_with_no_choice_are_kept():
    psrs = [make_pulsar(), FrankenPulsar(make_pulsar("J0100+0000"))]
    assert lite(psrs) == psrs
    assert figure_of_merit(np.array([1e9]), np.array([1e-9])) == 0
