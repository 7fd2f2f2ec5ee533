"""enterprise_extensions' circular binary, compiled with no host callback."""

import families
import jax
import numpy as np
import pytest
from enterprise.signals.parameter import Uniform
from enterprise_extensions import deterministic
from families import draw, fresh_value
from synthetic import make_array

from enterprise_franken import accelerate

pytestmark = pytest.mark.filterwarnings("error::enterprise_franken.FrankenWarning")
TREF = 56000 * 86400.0


def own_wave(**options):
    ranges = {"log10_h": (-15, -13), "log10_fgw": (-8.5, -7.6), "log10_mc": (8, 9.3), "gwphi": (0, 6)}
    common = {key: Uniform(*ends)(f"cw_{key}") for key, ends in ranges.items()}
    wave = deterministic.cw_delay(cos_gwtheta=0.3, cos_inc=0.5, psi=1.0, tref=TREF, **common, **options)
    return deterministic.CWSignal(wave, psrTerm=options.get("psrTerm", False))


WAVES = {
    "Earth term": lambda: deterministic.cw_block_circ(tref=TREF),
    "pulsar term": lambda: deterministic.cw_block_circ(tref=TREF, psrTerm=True, log10_fgw=-8.0),
    "distance": lambda: deterministic.cw_block_circ(
        tref=TREF, amp_prior=None, dist_prior="log-uniform", skyloc=(0.2, 1.0), log10_fgw=-8.0
    ),
    "evolving": lambda: own_wave(evolve=True, psrTerm=True),
    "steady": lambda: own_wave(),
    "approximate phase": lambda: own_wave(phase_approx=True, psrTerm=True),
}


@pytest.mark.parametrize("name", WAVES)
def test_a_binary_has_enterprises_likelihood_and_lowers_for_cuda(name):
    stock = families.build(families.FIXED + families.red() + WAVES[name](), make_array(2, n_epochs=70))
    fast = accelerate(stock)
    for seed in range(4):
        x = draw(stock, seed)
        expected = fresh_value(stock, x)
        assert fast.get_lnlikelihood(x) == pytest.approx(expected, rel=1e-6, abs=1e-3)
    compiled = jax.jit(fast.lnlikelihood_jax)
    assert float(compiled(x)) == pytest.approx(expected, rel=1e-6, abs=1e-3)
    assert "callback" not in jax.export.export(compiled, platforms=["cuda"])(x).mlir_module()


def test_a_frequency_above_its_prior_is_not_interpolated_wrongly():
    stock = families.build(families.FIXED + own_wave(), make_array(2, n_epochs=70))
    point = dict(zip(stock.param_names, draw(stock, 0), strict=True))
    assert accelerate(stock).get_lnlikelihood(point | {"cw_log10_fgw": -7.0}) == -np.inf
