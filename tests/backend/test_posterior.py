"""What the fits and the statistics take from the backend, against stock enterprise and dense algebra."""

import numpy as np
import pytest
import scipy.linalg
from enterprise.signals import signal_base
from families import draw, family, fresh_value, pulsars

from enterprise_franken import FrankenError, accelerate
from enterprise_franken.backend import noise_terms, objective, project


@pytest.mark.parametrize("name", ["curn", "turnover and broken power law"])
def test_each_pulsars_term_and_the_gradient_as_some_parameters_move(name):
    stock = family(name)
    target, x = objective(accelerate(stock)), draw(stock, 0)
    for seed, moved in enumerate([slice(None), slice(0, 2), slice(-1, None)]):
        x[moved] = draw(stock, seed)[moved]
        params = stock.map_params(x)
        alone = [fresh_value(signal_base.PTA([model]), params) for model in stock.pulsarmodels]
        assert target.by_pulsar(x)[0] == pytest.approx(alone, abs=1e-3)
        value, gradient = target.value_and_grad(x)
        assert value == pytest.approx(sum(alone) + stock.get_lnprior(x), abs=1e-3)
        step = 1e-6 * (draw(stock, 9) - x)
        difference = target.value_and_grad(x + step)[0] - target.value_and_grad(x - step)[0]
        assert 2 * gradient @ step == pytest.approx(difference, rel=1e-4)


@pytest.mark.parametrize("name", ["curn", "dm, system noise and own spans", "free white and hd"])
def test_projection_equals_dense_algebra(name):
    fast = accelerate(family(name))
    points = np.array([draw(fast, seed) for seed in (1, 2)])
    points[:, ["log10_A" in name for name in fast.param_names]] = -13.5
    projected = project(fast).at(points)
    for psr, terms, root, data in zip(
        pulsars(), noise_terms(fast, points[1]), projected.root[1], projected.data[1], strict=False
    ):
        covariance = (
            np.diag(terms.variance) + terms.epochs @ terms.epochs.T + terms.basis * terms.phi @ terms.basis.T
        )
        null = scipy.linalg.null_space(psr.Mmat.T)
        left = terms.common.T @ null @ np.linalg.solve(null.T @ covariance @ null, null.T)
        for found, expected in [(root.T @ root, left @ terms.common), (root.T @ data, left @ psr.residuals)]:
            np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


def test_a_missing_signal_is_named():
    with pytest.raises(FrankenError, match=r"named 'crn'\. Its processes: red_noise, gw"):
        project(family("curn"), "crn")
