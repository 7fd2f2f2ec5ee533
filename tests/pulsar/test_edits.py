"""What a script assigns to a pulsar reaches its likelihood, its file, and any later combination."""

import copy
import pickle

import numpy as np
import pytest
from stock_reference import write_hdf5
from synthetic import make_pulsar

from enterprise_franken import FrankenError, FrankenPulsar


@pytest.fixture(params=["object", "unsorted", "feather", "hdf5", "two"])
def psr(request, tmp_path):
    stock = make_pulsar(n_epochs=8)
    if request.param == "feather":
        stock.to_feather(str(tmp_path / "stock.feather"))
        return FrankenPulsar({"a": tmp_path / "stock.feather"})
    if request.param == "hdf5":
        return FrankenPulsar({"a": write_hdf5(stock, tmp_path / "stock.hdf5")})
    others = {"b": make_pulsar(seed=1, n_epochs=8)} if request.param == "two" else {}
    return FrankenPulsar({"a": stock} | others, sort=request.param != "unsorted")


def test_edits_survive_saving_and_combining_again(psr, tmp_path):
    residuals, errors = psr.residuals + 1e-6 * np.sin(psr.toas), 2 * psr.toaerrs
    half = np.where(psr.freqs > 1000, "high", "low")
    untouched = copy.copy(psr)
    psr.residuals += 1e-6 * np.sin(psr.toas)
    psr.toaerrs, psr.pdist = list(errors), (1.7, 0.3)
    psr.flags["half"] = half
    psr.to_feather(tmp_path / "edited.feather")

    newer = make_pulsar(seed=2, n_epochs=8)
    newer._pdist = (5.0, 1.0)
    again = FrankenPulsar({"new": newer}, tmp_path / "edited.feather")
    for later in (psr, pickle.loads(pickle.dumps(psr)), FrankenPulsar(tmp_path / "edited.feather"), again):
        rows = later.flags["dataset"] != "new"
        np.testing.assert_array_equal(later.residuals[rows], residuals)
        np.testing.assert_array_equal(later.toaerrs[rows], errors)
        np.testing.assert_array_equal(later.flags["half"][rows], half)
        assert later.pdist == (1.7, 0.3)
    assert "half" not in untouched.flags and untouched.pdist == (1.0, 0.2)
    np.testing.assert_array_equal(2 * untouched.toaerrs, errors)


def test_the_private_names_that_enterprise_scripts_use(psr):
    expected = psr.residuals + 1e-6
    psr._residuals = psr._residuals + 1e-6
    psr._pdist = (1.7, 0.3)
    again = FrankenPulsar(psr)
    np.testing.assert_array_equal(again.residuals, expected)
    assert again.pdist == (1.7, 0.3)


def test_flags_behave_as_a_dictionary():
    psr = FrankenPulsar(make_pulsar(n_epochs=4))
    marks = np.array(list("abababab"))
    psr.flags.update(one=marks)
    psr.flags |= {"two": marks}
    psr.flags.setdefault("three", marks)
    psr.flags.pop("one")
    del psr.flags["two"]
    copy.deepcopy(psr.flags)["four"] = marks
    assert psr.flags.keys() == {"f", "pta", "dataset", "three"}
    psr.flags = {"group": marks}
    assert psr.flags.keys() == {"dataset", "group"}
    np.testing.assert_array_equal(psr.backend_flags, marks)
    psr.backend_flags = marks[::-1]
    np.testing.assert_array_equal(FrankenPulsar(psr).backend_flags, marks[::-1])


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("residuals", np.zeros(3), "has 8 TOAs"),
        ("residuals", np.full(8, np.nan), "finite"),
        ("toaerrs", np.zeros(8), "positive"),
        ("freqs", ["high"] * 8, "numbers"),
        ("pdist", 1.7, "distance, uncertainty"),
        ("flags", {"x": np.zeros(8), "dataset": ["other"] * 8}, "cannot be set"),
    ],
)
def test_a_bad_edit_changes_nothing(name, value, cause):
    psr = FrankenPulsar(make_pulsar(n_epochs=4))
    before = getattr(psr, name)
    with pytest.raises(FrankenError, match=cause):
        setattr(psr, name, value)
    np.testing.assert_equal(getattr(psr, name), before)
