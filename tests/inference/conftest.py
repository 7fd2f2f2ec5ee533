import numpy as np
import pytest
from brute_force import (
    AMPLITUDES,
    INDICES,
    RED_INDEX,
    Quadrature,
    array_gain,
    evenly,
    power_laws,
    search,
    simulate,
)
from red_arrays import COMMON_MODES, RED_MODES, spectrum

from enterprise_franken import accelerate, sample_posterior


class Searched:
    """Two pulsars under one model: its PTA, our posterior in a folder, and the posterior by quadrature."""

    def __init__(self, correlated, folder):
        red = [spectrum(RED_MODES, log10_A, RED_INDEX) for log10_A in (-13.1, -14.5)]
        self.psrs = simulate(2, 3, spectrum(COMMON_MODES, -13.4, 4.0), red)
        self.pta, self.folder = accelerate(search(self.psrs, correlated)), folder
        self.posterior = sample_posterior(self.pta, folder, ess=1000, seed=1)
        x = evenly([AMPLITUDES, AMPLITUDES, INDICES, AMPLITUDES], 14)
        own = np.stack([power_laws(RED_MODES, x[:, i], RED_INDEX) for i in range(2)], axis=1)
        common = power_laws(COMMON_MODES, x[:, 3], x[:, 2])
        self.exact = Quadrature(x, array_gain(self.psrs, correlated, common, own))


@pytest.fixture(scope="session")
def curn(tmp_path_factory):
    return Searched(False, tmp_path_factory.mktemp("curn"))


@pytest.fixture(scope="session")
def hd(tmp_path_factory):
    return Searched(True, tmp_path_factory.mktemp("hd"))
