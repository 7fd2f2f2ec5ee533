"""FrankenPulsar on the public releases of NANOGrav, the EPTA and the InPTA."""

import json
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from enterprise.pulsar import Pulsar
from stock_reference import white_lnlikelihood

from enterprise_franken import FrankenError, FrankenPulsar, Source, merged_noisedict
from enterprise_franken.pulsar import dataset_info
from enterprise_franken.readers import offline_within

SHARED = [
    "J0030+0451",
    "J0613-0200",
    "J1022+1001",
    "J1024-0719",
    "J1455-3330",
    "J1640+2224",
    "J1730-2304",
    "J1738+0333",
    "J1744-1134",
    "J1751-2857",
    "J1843-1113",
    "J1857+0943",
    "J1910+1256",
    "J1911+1347",
    "J1918-0642",
    "J2124-3358",
    "J2322+2057",
]


def nanograv_file(data, name):
    return data / "ng15" / f"{name.replace('J1857+0943', 'B1855+09')}.hdf5"


def read_plainly(path):
    """The few arrays that stock enterprise needs, straight from the file."""
    with h5py.File(path) as file:
        order = np.argsort(file["TOAs in seconds"][()], kind="stable")
        entries = {
            "toas": "TOAs in seconds",
            "residuals": "Residuals",
            "toaerrs": "TOA uncertainties",
            "Mmat": "Design matrix",
        }
        arrays = {name: file[entry][()][order] for name, entry in entries.items()}
        return SimpleNamespace(name=path.stem, backend_flags=file["Flags/f"][()].astype(str)[order], **arrays)


def test_the_list_of_shared_pulsars_is_complete(data):
    found = [file.stem for file in (data / "epta_dr2").iterdir() if nanograv_file(data, file.stem).exists()]
    assert sorted(found) == SHARED
    assert len(found) == 17


@pytest.mark.parametrize("name", SHARED)
@pytest.mark.slow
def test_likelihood_is_the_sum_of_the_releases(data, name):
    ng, noise, epta = (
        nanograv_file(data, name),
        data / "ng15/15yr_wn_dict.json",
        data / f"epta_dr2/{name}.feather",
    )
    stock = Pulsar(str(epta))
    as_published = {key.replace("t2equad", "tnequad"): value for key, value in stock.noisedict.items()}
    expected = white_lnlikelihood(stock, as_published, equad="tn", ecorr=False)
    expected += white_lnlikelihood(read_plainly(ng), json.loads(noise.read_text()))

    psr = FrankenPulsar({"ng15": Source(ng, noise=noise), "epta": Source(epta, equad="tn")})
    assert white_lnlikelihood(psr, merged_noisedict([psr])) == pytest.approx(expected, abs=1e-3)


def test_hdf5_equals_discoverys_feather(data):
    stock = Pulsar(str(data / "ng15_feather/v1p1_de440_pint_bipm2019-J0557+1551.feather"))
    psr = FrankenPulsar(data / "ng15/J0557+1551.hdf5")
    for name in ("toas", "stoas", "toaerrs", "freqs", "backend_flags"):
        assert np.array_equal(getattr(psr, name), getattr(stock, name)), name
    # The two files come from separate runs of PINT, which order the columns differently.
    assert np.abs(psr.residuals - stock.residuals).max() < 1e-2 * stock.toaerrs.min()
    assert psr.Mmat.shape == stock.Mmat.shape
    assert np.allclose(
        [*psr.pos, psr.theta, psr.phi], [*stock.pos, stock.theta, stock.phi], rtol=0, atol=1e-9
    )
    assert psr.dmx == stock.dmx


def test_the_eptas_feather_and_noise_files_agree(data):
    path = data / "epta_dr2/J1910+1256.feather"
    embedded = FrankenPulsar({"epta": Source(path, equad="tn")})
    published = FrankenPulsar({"epta": Source(path, noise=data / "epta_dr2_partim/noisefiles")})
    assert embedded.noisedict == published.noisedict
    assert dataset_info(embedded)["epta"].noise.processes == dataset_info(published)["epta"].noise.processes
    assert FrankenPulsar(path).noisedict == published.noisedict


def test_nine_year_observations_are_in_the_fifteen_year_set(data):
    new = data / "ng15/B1855+09.hdf5"
    old = Source(data / "ng9_feather/B1855+09_NANOGrav_9yv1.t2.feather", equad="tn")
    with pytest.raises(FrankenError, match="of its 4005 TOAs, from MJD 53358 to 56598"):
        FrankenPulsar(new, old)
    psr = FrankenPulsar({"ng15": new, "ng9": old}, overlap="drop")
    is_new = psr.flags["dataset"] == "ng15"
    assert is_new.sum() == 7758
    # What is left are the epochs that the later release cut.
    for time, system in zip(psr.toas[~is_new], psr.flags["f"][~is_new], strict=True):
        assert np.abs(psr._toas[is_new & (psr._flags["f"] == system)] - time).min() > 20 * 3600


def test_inptas_observations_are_in_the_eptas_release(data):
    folder = data / "inpta_dr2/J1857+0943"
    epta = Source(data / "epta_dr2/J1857+0943.feather", equad="tn")
    with offline_within(data / "clock"):
        inpta = FrankenPulsar(folder / "J1857+0943.DMX.par", folder / "J1857+0943_all.tim")
    assert inpta.noisedict["J1857+0943_GM_GWB_500_100.0_b1_pre36_efac"] == 0.887
    with pytest.raises(FrankenError, match=r"of its 1868 TOAs.*GM_GWB_500_100\.0_b1_pre36"):
        FrankenPulsar(epta, inpta)
