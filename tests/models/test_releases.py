"""A release's model follows from its data and timing model, and has the form of the PTA's own code."""

import numpy as np
import pytest
from enterprise.pulsar import Pulsar
from release_styles import dense_lnlikelihood, epta, nanograv, parkes, same_epoch, white_covariance, with_keys
from synthetic import DAY, make_pulsar

from enterprise_franken import FrankenPulsar, FrankenWarning, models

pytestmark = pytest.mark.filterwarnings("ignore:These datasets have EFACs", "ignore:No noise file says")
BACKENDS = {
    "InPTA": "GM_GWB_500_100_b1",
    "NANOGrav": "Rcvr_800_GUPPI",
    "EPTA DR2new": "NRT.NUPPI.1484",
    "MeerKAT": "KAT_MKBF",
}


def timed(backend, dm_model, **options):
    """A pulsar whose timing model has DM and DM1, or DM windows."""
    psr = make_pulsar(backends=(backend,), start=56000, years=4, **options)
    days, delay = psr._toas / DAY, psr._ssbfreqs**-2.0
    columns = {} if dm_model in ("fixed", "fitted") else {"DM": delay, "DM1": delay * (days - 57000)}
    ends = np.linspace(56000, 57500, 6)
    windows = {f"DMX_{n:04d}": {"DMXR1": ends[n], "DMXR2": ends[n + 1]} for n in range(5)}
    if dm_model == "fixed":
        psr.setpars = ["DM", *windows]
    elif dm_model in ("fitted", "one window"):
        psr._dmx = windows if dm_model == "fitted" else {"DMX_0000": windows["DMX_0000"]}
        columns |= {name: delay * (w["DMXR1"] < days) * (days < w["DMXR2"]) for name, w in psr._dmx.items()}
    psr._designmatrix = np.column_stack([psr._designmatrix, *columns.values()])
    psr.fitpars = [] if dm_model == "unnamed" else [*psr.fitpars, *columns]
    return psr


def has_dm_noise(psr, **keywords):
    return f"{psr.name}_dm_gp_gamma" in models.single_pulsar(psr, **keywords).param_names


@pytest.mark.parametrize("release", BACKENDS)
def test_dm_noise_stands_in_for_dmx_and_only_then(release):
    for dm_model in ("polynomial", "one window", "unnamed"):
        with pytest.warns(FrankenWarning, match=f"assumes.*dm_gp for {release}"):
            assert has_dm_noise(FrankenPulsar(timed(BACKENDS[release], dm_model)))
    for dm_model in ("fitted", "fixed"):
        assert not has_dm_noise(FrankenPulsar(timed(BACKENDS[release], dm_model)))


def test_an_unknown_release_without_dmx_gets_dm_noise(recwarn):
    assert not has_dm_noise(timed("FAST", "fitted")) | has_dm_noise(
        timed("FAST", "polynomial"), dm_noise=False
    )
    assert not recwarn
    with pytest.warns(FrankenWarning, match="assumes.*dm_gp for its data, which has no DMX"):
        assert has_dm_noise(timed("FAST", "polynomial"))


@pytest.mark.parametrize("wrap", [lambda psr: psr, FrankenPulsar])
def test_our_file_read_by_enterprise_keeps_each_releases_dm_noise(tmp_path, wrap):
    european = epta(backends=("EFF.P217.1380", "NRT.NUPPI.1484"))
    FrankenPulsar({"ng": nanograv(), "epta": european}).to_feather(tmp_path / "psr.feather")
    psr = wrap(Pulsar(str(tmp_path / "psr.feather")))
    with pytest.warns(FrankenWarning, match=r"read by enterprise's Pulsar.*\(epta, ng\).*FrankenPulsar"):
        assert has_dm_noise(psr)


@pytest.mark.parametrize("key", ["basis_ecorr_CASPSR_40CM", "basis_ecorr_group_CASPSR_40CM"])
def test_a_ppta_ecorr_group_takes_in_the_groups_that_contain_its_name(key):
    """As `sel_by_group_factory` does in the PPTA's analysis code."""
    keys = {f"{key}_log10_ecorr": -5.5, "basis_ecorr_all_uwl_log10_ecorr": -20}
    psr = FrankenPulsar(with_keys(parkes("J0711-6830"), keys))
    none = {"red_noise": False, "dm_noise": False, "solar_wind": False}
    pta = models.single_pulsar(psr, white_vary="efac", **none)
    group = np.array(["CASPSR_40CM" in name for name in psr.flags["group"]])
    white = {name: value for name, value in psr.noisedict.items() if "ecorr" not in name}
    points = [dict.fromkeys(pta.param_names, efac) for efac in (0.8, 1.5)]
    covariances = [white_covariance(psr, white | point) + 1e-11 * same_epoch(psr, group) for point in points]
    dense = [dense_lnlikelihood([psr], covariance, psr.residuals) for covariance in covariances]
    assert np.diff([pta.get_lnlikelihood(point) for point in points]) == pytest.approx(
        np.diff(dense), abs=1e-6
    )


MEERKAT_PAR = """
EFAC -f KAT_MKBF 1.0
TNEQ -f KAT_MKBF -6.5
TECORR -f KAT_MKBF -6.3
TNDMAmp -12.9
TNDMGam 2.2
TNDMC 120
SWNEARTH 0
SWGAM 1
SWAMP -20
SWC 120
CHROMANNUALAMP -7
CHROMBUMPAMP -6
CHROMBUMPT 5.1e9
CHROMBUMPSIGMA 3e6
"""


def test_meerkats_search_has_the_priors_of_its_analysis_code():
    """Those of CRN_pta_maker_kernel_ecorr.py in MattTMiles/MPTAGW, with its option extra_red."""
    psr = make_pulsar(backends=("KAT_MKBF",), start=58500, years=4, pta="MPTA", noise=False)
    psr.parfile, days = MEERKAT_PAR, psr.toas / DAY
    pta = models.curn([FrankenPulsar(psr)], n_gwbfreqs=2)
    params = {param.name.removeprefix(f"{psr.name}_"): param for param in pta.params}
    ranges = {name: tuple(param.prior._defaults.values()) for name, param in params.items()}
    assert pta.unused_noise_keys == {}
    assert not [name for name in params if name.startswith(("n_earth", "gp_sw"))]
    assert (ranges["red_noise_log10_A"], ranges["dm_gp_log10_A"]) == ((-20, -12), (-20, -11))
    assert (ranges["chrom1yr_log10_Amp"], ranges["chrom1yr_idx"]) == ((-20, -5), (0, 14))
    assert ranges["chrom_bump_epoch"] == (days.min(), days.max())
    assert 10 ** np.array(ranges["chrom_bump_log10_sigma"]) == pytest.approx([7, np.ptp(days)])
    for width in (10, 1000):
        density = params["chrom_bump_log10_sigma"].get_pdf(np.log10(width)) / (width * np.log(10))
        assert density == pytest.approx(1 / (np.ptp(days) - 7))
    assert [pta[0][name].get_basis().shape[1] for name in ("red_noise", "dm_gp")] == [60, 240]
