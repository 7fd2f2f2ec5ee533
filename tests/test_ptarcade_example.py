"""What the example hands to PTArcade, which needs an older pandas and so is not installed here."""

import json
import pickle
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from stock_reference import white_lnlikelihood
from synthetic import make_pulsar

from enterprise_franken import FrankenPulsar

SCRIPT = Path(__file__).resolve().parents[1] / "examples" / "ptarcade_search.py"


@pytest.mark.parametrize("with_epta", [False, True])
def test_the_pickle_has_the_same_likelihood_and_dmx_only_if_all_toas_do(with_epta, tmp_path, monkeypatch):
    nanograv = make_pulsar()
    nanograv._designmatrix = np.column_stack([nanograv._designmatrix, nanograv._ssbfreqs**-2])
    nanograv.fitpars.append("DMX_0001")
    psr = FrankenPulsar(nanograv, *[make_pulsar(seed=1, backends=("EFF",), pta="EPTA")] * with_epta)
    psr.to_feather(tmp_path / "psrs" / "a.feather")
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(sys, "argv", [str(SCRIPT), str(tmp_path / "psrs"), str(tmp_path / "out"), "10"])
    runpy.run_path(str(SCRIPT))

    pickled = (tmp_path / "out" / "pulsars.pkl").read_bytes()
    (plain,), noise = pickle.loads(pickled), json.loads((tmp_path / "out" / "noise.json").read_text())
    assert b"enterprise_franken" not in pickled and hasattr(plain, "dmx") != with_epta
    assert white_lnlikelihood(plain, noise) == white_lnlikelihood(psr, noise)
