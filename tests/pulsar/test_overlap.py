import numpy as np
import pytest
from synthetic import DAY, make_pulsar

from enterprise_franken import FrankenError, FrankenPulsar
from enterprise_franken.pulsar import dataset_info

SYSTEM = "GM_GWB_500_100_b1"


def observed(*, delay=0.0, backend=SYSTEM, telescope="gmrt", **flags):
    """The same 20 epochs each time, processed anew."""
    psr = make_pulsar(seed=1, n_epochs=20, backends=(backend,), pta="InPTA")
    psr._toas = psr._toas + delay
    psr._telescope = None if telescope is None else np.full(40, telescope)
    psr._flags |= {name: np.full(40, value) for name, value in flags.items()}
    return psr


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {}),
        ({}, {"delay": 7}),
        ({}, {"delay": 19, "backend": "gm_gwb_500_100.0_b1", "telescope": None}),
        ({"telescope": "ao"}, {"delay": -300, "backend": "renamed", "telescope": "arecibo"}),
        ({"tobs": "1800.0"}, {"delay": 900}),
        (
            {"fe": "B3", "be": "GWB"},
            {"delay": 7, "backend": "new", "telescope": None, "fe": "B3", "be": "GWB"},
        ),
        ({}, {"backend": "relabelled", "telescope": "elsewhere"}),
    ],
)
def test_shared_observations_are_refused_with_count_and_dates(first, second):
    again = observed(**second)
    start, end = (int(time / DAY) for time in again.toas[[0, -1]])
    with pytest.raises(FrankenError, match=rf"40 of its 40 TOAs, from MJD {start} to {end} \(200.*overlap="):
        FrankenPulsar(observed(**first), again)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"delay": 38, "backend": "NRT.NUPPI", "telescope": None}),
        ({}, {"delay": 38, "telescope": "parkes"}),
        ({}, {"delay": DAY}),
        ({"be": "ASP"}, {"delay": 1, "backend": "other", "be": "PUPPI"}),
        ({"telescope": "AXIS"}, {"delay": 1, "backend": "other", "telescope": "AXIS"}),
    ],
)
def test_independent_observations_pass(first, second):
    assert len(FrankenPulsar(observed(**first), observed(**second)).toas) == 80


def test_another_band_of_one_telescope_passes():
    other = observed(delay=1, backend="GM_GWB_1460")
    other._ssbfreqs = other._ssbfreqs + 600
    assert len(FrankenPulsar(observed(), other).toas) == 80


def test_drop_keeps_the_first_datasets_toas():
    old, new = observed(), observed(delay=7)
    old.filter_data(end_time=56000)
    new._designmatrix[:, 4] = new._toas < 55000 * DAY
    psr = FrankenPulsar({"old": old, "new": new}, overlap="drop")
    assert np.array_equal(psr.toas, np.concatenate([old.toas, new.toas[len(old.toas) :]]))
    assert "new:DECJ" not in psr.fitpars
    assert psr.Mmat.shape == (40, 9)
    assert f"{len(old.toas)} of its 40 TOAs" in dataset_info(psr)["new"].provenance.adaptations[0]


def test_one_file_twice(tmp_path):
    path = tmp_path / "psr.feather"
    FrankenPulsar({"a": observed()}).to_feather(path)
    with pytest.raises(FrankenError, match="40 of its 40"):
        FrankenPulsar(path, path)
    assert FrankenPulsar(path, path, overlap="drop").datasets == ["a"]
    FrankenPulsar(path, path, overlap="keep").to_feather(tmp_path / "twice.feather")
    assert len(FrankenPulsar(tmp_path / "twice.feather").toas) == 80
