"""A saved pulsar is held packed. The reference is the same pulsar made in memory, which is not."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from enterprise_extensions.model_utils import mask_filter
from synthetic import make_pulsar

from enterprise_franken import FrankenPulsar
from enterprise_franken.pulsar import empty_columns, flag_of


def with_windows(seed, n_epochs=30, windows=6):
    """A pulsar with DMX-like columns, an empty one, few planets, and flags of several kinds."""
    psr = make_pulsar(seed=seed, n_epochs=n_epochs)
    n = len(psr.toas)
    window = psr._iisort * windows // n
    columns = (window[:, None] == np.arange(windows + 1)) / psr._ssbfreqs[:, None] ** 2
    columns[:, 0] *= -1  # Its zeros are -0.0.
    psr._designmatrix = np.hstack([psr._designmatrix, columns])
    psr.fitpars = [*psr.fitpars, *(f"DMX_{k:04}" for k in range(windows + 1))]
    psr._planetssb[:, 1 + seed :] = np.nan
    psr._flags |= {
        "file": np.array([f"observation{k}.fits" for k in range(n)]),
        "template": np.full(n, "a long name " * 10),
        "blank": np.full(n, ""),
        f"only{seed}": np.full(n, "Nançay"),
        "snr": np.arange(n) / 3,
    }
    return psr


def assert_identical(a, b):
    assert a.flags.keys() == b.flags.keys() and a.fitpars == b.fitpars
    for x, y in [(a.Mmat, b.Mmat), (a.planetssb, b.planetssb)]:
        assert type(x) is np.ndarray and x.shape == y.shape and x.tobytes() == y.tobytes()
    np.testing.assert_array_equal(a.backend_flags, b.backend_flags)
    for name, values in a.flags.items():
        assert type(values) is np.ndarray and values.dtype == b.flags[name].dtype
        np.testing.assert_array_equal(values, b.flags[name])


@pytest.fixture(params=[1, 2])
def pair(request, tmp_path):
    plain = FrankenPulsar({f"d{seed}": with_windows(seed) for seed in range(request.param)})
    plain.to_feather(tmp_path / "psr.feather")
    return FrankenPulsar(tmp_path / "psr.feather"), plain


def test_it_is_the_same_opened_copied_saved_and_combined(pair, tmp_path):
    opened, plain = pair
    opened.to_feather(tmp_path / "again.feather")
    pickled = pickle.dumps(opened)
    assert b"_packed" not in pickled
    for psr in (opened, copy.copy(opened), pickle.loads(pickled), FrankenPulsar(tmp_path / "again.feather")):
        assert_identical(psr, plain)
    assert empty_columns(opened) == [k for k, name in enumerate(plain.fitpars) if name.endswith("DMX_0006")]
    new = {"new": with_windows(3)}
    FrankenPulsar(new).to_feather(tmp_path / "new.feather")
    for other in (new, tmp_path / "new.feather"):
        joined, expected = FrankenPulsar(tmp_path / "psr.feather", other), FrankenPulsar(plain, new)
        np.testing.assert_array_equal(joined.Mmat, expected.Mmat)
        np.testing.assert_array_equal(joined.planetssb, expected.planetssb)
        np.testing.assert_equal(dict(joined.flags), dict(expected.flags))


@pytest.mark.parametrize("cut", [mask_filter, lambda psr, mask: psr.filter_data(mask)])
def test_filters_cut_it_alike(pair, cut):
    for psr in pair:
        cut(psr, psr.toas > np.median(psr.toas))
    assert_identical(*pair)


def test_edits_of_enterprises_private_arrays_last(pair):
    for psr in pair:
        psr.Mmat[:] = psr.planetssb[:] = 7  # These are copies.
        psr._flags["f"][:3] = "x"
        psr._designmatrix[:, 1] *= 2
        psr._planetssb[0] = 1.0
    assert_identical(*pair)
    assert pair[0].backend_flags[0] == "x"


def test_it_stays_small_while_it_is_used(tmp_path):
    plain = FrankenPulsar(with_windows(0, n_epochs=2000, windows=200))
    plain.to_feather(tmp_path / "psr.feather")
    FrankenPulsar(tmp_path / "psr.feather")  # So that no import is counted.
    tracemalloc.start()
    try:
        psr = FrankenPulsar(tmp_path / "psr.feather")
        repr((psr, psr.Mmat, psr.flags, psr.planetssb, psr.backend_flags, flag_of(psr, "f")))
        empty_columns(psr)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    # Less than any one of the three would take unpacked, beside the arrays that are never packed.
    unpacked = sum(getattr(plain, name).nbytes for name in ("pos_t", "sunssb", "backend_flags", "telescope"))
    assert held < unpacked + min(plain.Mmat.nbytes, plain.planetssb.nbytes, plain.flags["template"].nbytes)
