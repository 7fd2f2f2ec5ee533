"""A long double of 64 bits, as on Apple silicon, in a process whose NumPy is made to have one."""

import os
import pickle
import subprocess
import sys
from decimal import Decimal

import generated_pairs
import numpy as np
import pytest
from partim_files import F0, NOISE, load, par_text, toa_lines, write_pair
from tempo2_oracle import Tempo2, compare, runtime

from enterprise_franken.readers import offline_within

_SCRIPT = """
import pickle, sys, warnings
import numpy as np, scipy.interpolate, scipy.linalg, scipy.optimize, scipy.sparse, scipy.stats

wide = np.longdouble
class Kind(type):
    def __instancecheck__(cls, value):
        return isinstance(value, np.float64)
    def __call__(cls, value=0.0):
        return wide(value).astype(np.float64)
np.longdouble = Kind("Double", (), {"dtype": np.dtype(float)})

import enterprise_franken as ef
from enterprise.pulsar import Pulsar
from pint.models import get_model_and_toas

clocks, answer, requests = pickle.load(sys.stdin.buffer)
ef.work_offline(clocks)
results = []
for way, source, options in requests:
    if way != "files":
        source = get_model_and_toas(*map(str, source), planets=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        source = Pulsar(*source) if way == "stock" else source
        psr = ef.FrankenPulsar(source, timing_package="pint", **options)
    results.append((psr.residuals, psr.Mmat, " ".join(str(each.message) for each in caught)))
answer.write_bytes(pickle.dumps(results))
"""


def with_64_bits(folder, clocks, *requests):
    """The residuals, design matrix and warnings of each (way, source, options)."""
    subprocess.run(
        [sys.executable, "-c", _SCRIPT],
        input=pickle.dumps((clocks, folder / "answer", requests)),
        env=os.environ | {"FRANKEN_CACHE": str(folder / "cache"), "PYTHONPATH": os.pathsep.join(sys.path)},
        check=True,
    )
    return pickle.loads((folder / "answer").read_bytes())


def scatter(values, *columns):
    """The largest of `values` once a constant and the `columns` are fitted out."""
    basis = np.linalg.qr(np.column_stack([np.ones(len(values)), *columns]))[0]
    return np.abs(values - basis @ (basis.T @ values)).max()


@pytest.mark.slow
def test_the_residuals_are_the_true_ones(tmp_path, clocks):
    pair = write_pair(tmp_path / "tdb")
    # The second half has the same pulses, under a par file with another spin and epoch.
    other = par_text().replace(str(F0), str(F0 + Decimal("3.3e-13"))).replace("PEPOCH 55000", "PEPOCH 55400")
    halves = {
        "a": write_pair(tmp_path / "a", lines=toa_lines(0, 12)),
        "b": write_pair(tmp_path / "b", other, toa_lines(12, 24, "-f B")),
    }
    plain, kept, offset, objects, stock, shared = with_64_bits(
        tmp_path,
        clocks,
        ("files", pair, {}),
        ("files", write_pair(tmp_path / "tcb", par_text(units="UNITS TCB")), {"drop_pintpsr": False}),
        ("files", write_pair(tmp_path / "offset", par_text("PHOFF 0 1")), {}),
        ("objects", pair, {}),
        ("stock", pair, {}),
        ("files", halves, {"timing": "shared"}),
    )
    for residuals, _, _ in (plain, kept):
        np.testing.assert_allclose(residuals, NOISE - NOISE.mean(), rtol=0, atol=1e-10)
    np.testing.assert_allclose(offset[0], NOISE, rtol=0, atol=1e-10)
    # PINT's own model has already lost the last digits of F0, which the fit restores.
    assert scatter(objects[0] - NOISE, objects[1][:, 1]) < 1e-10
    assert scatter(stock[0] - NOISE, stock[1][:, 1]) > 5e-8 and "64 bits" in stock[2]
    assert shared[1].shape[1] == 3
    assert scatter(shared[0] - NOISE, *shared[1].T[1:]) < 1e-10


@pytest.mark.slow
def test_binary_pulsars_agree_with_tempo2_and_with_80_bits(tempo2_prefix, tmp_path):
    clocks = generated_pairs.write_clocks(tmp_path / "clock")
    with Tempo2(runtime(tmp_path / "runtime", clocks, keep="leap.sec ut* *_tai.clk")) as tempo2:
        made = [
            generated_pairs.simulate(tempo2, tmp_path / str(n), generated_pairs.draw(n))
            for n in (1, 3, 9, 12)
        ]
    results = with_64_bits(tmp_path, clocks, *(("files", pair[:2], {"sort": False}) for pair in made))
    with offline_within(clocks):
        for (residuals, design, _), (par, tim, theirs) in zip(results, made, strict=True):
            assert compare(residuals, design, theirs)[0] < 10
            np.testing.assert_allclose(residuals, load(par, tim, sort=False)[0].residuals, rtol=0, atol=2e-9)
