"""The demo's data: three small simulated PTAs, combined."""

from typing import Any

from enterprise_franken.pulsar import combine
from enterprise_franken.study._simulate import simulate

LOG10_A = -14.7
# With no red noise to sample, the nine posteriors of the report take a minute or two.
OPTIONS: dict[str, Any] = {"n_gwbfreqs": 6, "red_noise": False}


def demo_pulsars(n_pulsars: int, seed: int) -> list[Any]:
    """Simulate a background of amplitude `LOG10_A`. `OPTIONS` are the keywords of `curn` that suit it."""
    simulation = simulate(
        n_pulsars=n_pulsars,
        years=15,
        cadence=18,
        toa_error=300,
        gw_log10_A=LOG10_A,
        red_log10_A=None,
        seed=seed,
    )
    return combine(simulation.releases)
