"""Counts that no computer could finish are refused at once."""

import pytest
import red_arrays as red

from enterprise_franken import FrankenError, optimal_statistic, simulate


def test_huge_counts_of_shifts_and_scrambles():
    params = red.point(red.names(3))
    found = optimal_statistic(
        red.stock_model([red.observe(name, params, seed=0)[0] for name in red.names(3)]), params
    )
    for count in (10**12, 1e12, 0):
        with pytest.raises(FrankenError, match=r"count must .* at most 10,000,000"):
            found.phase_shifts(count)
        with pytest.raises(FrankenError, match=r"tries must .* at most 10,000,000"):
            found.sky_scrambles(tries=count)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *(
            ({name: 10**12}, f"{name} .* at most")
            for name in ("n_pulsars", "n_ptas", "gw_periods", "n_red_freqs")
        ),
        ({"n_pulsars": 5000, "cadence": 3000}, "TOAs, and the limit"),
        ({"cadence": 3000, "gw_periods": 5000}, "Lower gw_periods"),
    ],
)
def test_huge_simulations(settings, message):
    with pytest.raises(FrankenError, match=message):
        simulate(**settings)
