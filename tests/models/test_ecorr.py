import tracemalloc

import numpy as np
import pytest
from enterprise.signals import parameter, selections, utils, white_signals
from hypothesis import given
from hypothesis import strategies as st
from release_styles import with_keys
from synthetic import make_pulsar

from enterprise_franken import FrankenPulsar, models
from enterprise_franken.backend.describe import describe, epochs_of


@given(gaps=st.lists(st.sampled_from([0, 0.25, 0.5, 0.99, 1, 1.01, 600]), min_size=1), nmin=st.integers(1, 3))
def test_epochs_are_the_columns_of_enterprises_matrix(gaps, nmin):
    rng = np.random.default_rng(0)
    toas = rng.permutation(4.7e9 + np.cumsum(gaps))
    mask = rng.random(len(toas)) < 0.8
    mask[0] = True
    columns = utils.create_quantization_matrix(toas[mask], nmin=nmin)[0].T
    expected = [np.flatnonzero(mask)[column != 0].tolist() for column in columns]
    assert [epoch.tolist() for epoch in epochs_of(toas, mask, nmin=nmin)] == expected


def test_the_kernel_has_every_attribute_of_enterprises():
    psr = make_pulsar()
    by_backend = selections.Selection(selections.by_backend)
    stock = white_signals.EcorrKernelNoise(parameter.Constant(), by_backend, method="sherman-morrison")(psr)
    ours = models.single_pulsar(psr)[0][stock.signal_id]
    assert vars(ours).keys() == vars(stock).keys() and ours.name == stock.name
    np.testing.assert_equal(ours._idxs, stock._idxs)


@pytest.mark.parametrize("key", ["L_GUPPI_log10_ecorr", "basis_ecorr_all_dr2_log10_ecorr"])
def test_no_dense_matrix_of_epochs_is_made(key):
    """One of 12,000 TOAs by 6,000 epochs takes 576 MB."""
    stock = make_pulsar(n_epochs=6000, backends=("L_GUPPI",), noise=False)
    psr = FrankenPulsar(with_keys(stock, {key: -6.5}))
    tracemalloc.start()
    try:
        signals = describe(models.single_pulsar(psr, red_noise=False)[0])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert [len(term.epochs) for term in signals.ecorr] == [6000]
    assert peak < 50e6
