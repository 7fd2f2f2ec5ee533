"""White noise in a par file, checked against PINT."""

import numpy as np
import pytest
from enterprise_extensions.blocks import white_noise_block
from partim_files import par_text, toa_lines, write_clocks, write_pair

from enterprise_franken import FrankenPulsar, merged_noisedict
from enterprise_franken.readers import offline_within


@pytest.fixture
def loaded(tmp_path):
    par = par_text("T2EFAC -f A 1.5", "T2EQUAD -f A 0.7", "EFAC -f B 0.8", "EQUAD -f B 2.0")
    pair = write_pair(tmp_path, par, toa_lines(0, 12) + toa_lines(12, 24, "-f B"))
    with offline_within(write_clocks(tmp_path / "clock")):
        yield FrankenPulsar(*pair, timing_package="pint", drop_pintpsr=False), pair[0]


def test_pints_objects_give_the_uncertainties_that_pint_does(loaded):
    from pint.models import get_model

    from_files, par = loaded
    model, toas = get_model(par, allow_name_mixing=True), from_files.pint_toas
    expected = model.scaled_toa_uncertainty(toas).to_value("s")
    for pulsar in (from_files, FrankenPulsar(model, toas), FrankenPulsar((toas, model))):
        variance = white_noise_block(vary=True)(pulsar).get_ndiag(merged_noisedict(pulsar))
        assert np.allclose(np.sqrt(variance), expected, rtol=1e-12, atol=0)
        assert np.allclose(pulsar.residuals, from_files.residuals, rtol=0, atol=1e-10)
