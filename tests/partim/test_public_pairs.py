"""The par/tim files of the EPTA, InPTA and PPTA, and of the first IPTA mock data challenge."""

import re
import shutil
import warnings
from importlib.resources import files

import numpy as np
import pytest
from partim_files import load, notes, write
from tempo2_oracle import Tempo2, compare, runtime

from enterprise_franken import FrankenPulsar, FrankenWarning, merged_noisedict
from enterprise_franken.cli import main
from enterprise_franken.pulsar import load_pulsars
from enterprise_franken.readers import offline_within
from enterprise_franken.readers.release._layout import find_release

MOCK_DATA = files("enterprise") / "datafiles" / "mdc_open1"


def weighted_rms(residuals, errors, design):
    whitened = design[:, design.any(axis=0)] / errors[:, None]
    basis, values, _ = np.linalg.svd(whitened / np.linalg.norm(whitened, axis=0), full_matrices=False)
    basis = basis[:, values > 1e-10]
    left = residuals / errors - basis @ (basis.T @ (residuals / errors))
    return np.sqrt(np.sum(left**2) / np.sum(errors**-2.0))


def stated(par, name):
    return float(re.search(rf"^{name}\s+(\S+)", par.read_text(), re.MULTILINE)[1])


def load_whole(par, tim, **options):
    """Read a pair, which must give all the TOAs of its last fit, and no warning but of the ephemeris."""
    dataset, warned = load(par, tim, **options)
    assert all("DE436 is not available offline" in line for line in warned.splitlines())
    assert len(dataset.toas) == stated(par, "NTOA")
    return dataset


@pytest.mark.slow
@pytest.mark.parametrize("release", ["ppta_dr2", "inpta_dr2", "ppta_dr3"])
def test_public_pairs_agree_with_tempo2_to_ten_nanoseconds(data, tempo2_prefix, tmp_path, release):
    folder = runtime(tmp_path / "runtime", data / "clock")
    move_gmrt_to_where_pint_has_it(folder)
    with offline_within(data / "clock"), Tempo2(folder) as tempo2:
        for par, tim in find_release(data / release).inputs:
            ours = load_whole(par, tim, ephem="DE440", sort=False)
            theirs = tempo2.time(
                par, tim, tmp_path / "tempo2.npz", ephem="DE440", maxobs=len(ours.toas) + 100
            )
            np.testing.assert_allclose(ours.toaerrs, theirs["toaerrs"], rtol=1e-12)
            gap, ranks, _ = compare(ours.residuals, ours.Mmat, theirs)
            assert gap < 10 and ranks[0] == ranks[1], par.name


@pytest.mark.slow
def test_mock_toas_below_the_horizon_keep_the_troposphere_of_tempo2(data, tempo2_prefix, tmp_path):
    """Without it, this pulsar is 92 ns from tempo2. Its par file also has STIG -3.5, and NE_SW twice."""
    par, tim = (data / "mdc2_open" / "dataset_3b" / f"J1600-3053.{kind}" for kind in ("par", "tim"))
    with offline_within(data / "clock"), Tempo2(runtime(tmp_path / "runtime", data / "clock")) as tempo2:
        ours = load_whole(par, tim, ephem="DE440", sort=False)
        theirs = tempo2.time(par, tim, tmp_path / "tempo2.npz", ephem="DE440")
    gap, ranks, _ = compare(ours.residuals, ours.Mmat, theirs)
    assert gap < 3 and ranks[0] == ranks[1] and "below the horizon" in notes(ours)


def move_gmrt_to_where_pint_has_it(folder):
    """The two packages place it 750 m apart, which is worth a microsecond."""
    from pint.observatory import get_observatory

    shipped = (folder / "observatory").resolve()
    (folder / "observatory").unlink()
    table = shutil.copytree(shipped, folder / "observatory") / "observatories.dat"
    place = " ".join(
        f"{x.to_value('m'):.2f}" for x in get_observatory("gmrt").earth_location_itrf().geocentric
    )
    table.write_text(re.sub(r"(?m)^.*(?= GMRT +gmrt)", place, table.read_text()))


@pytest.mark.slow
def test_three_releases_in_one_call(data, tmp_path, capsys):
    """One test, so that the EPTA's pairs are timed once and then come from the cache."""
    from enterprise_extensions.models import model_2a

    # Two NANOGrav pulsars stand for all sixty, which take half a minute more.
    releases = [f"ng15={data}/ng15/B1855*", f"ng15={data}/ng15/J0557*"]
    releases += [f"epta={data}/epta_dr2_partim", f"ppta={data}/ppta_dr3"]
    options = ["--offline", str(data / "clock"), "--timing-package", "pint", "--jobs", "1"]
    assert main(["combine", *releases, *options, "-o", str(tmp_path / "psrs")]) == 0
    assert "Wrote 10 pulsars (2 shared" in capsys.readouterr().out

    psrs = load_pulsars([tmp_path / "psrs" / f"{name}.feather" for name in ("B1855+09", "J0557+1551")])
    assert psrs[0].datasets == ["ng15", "epta", "ppta"]
    assert [np.sum(psrs[0].flags["dataset"] == label) for label in ("epta", "ppta")] == [1915, 2594]
    with pytest.warns(FrankenWarning, match="ECORR"):
        noise = merged_noisedict(psrs)
    pta = model_2a(psrs, noisedict=noise, components=5, n_gwbfreqs=5, tm_marg=True)
    assert np.isfinite(
        pta.get_lnlikelihood({name: -14 if "log10" in name else 3 for name in pta.param_names})
    )

    # The EPTA's TRES is that of a plain fit. The PPTA's allows for red noise, so tempo2 checks those pairs.
    pairs = find_release(data / "epta_dr2_partim").inputs
    assert len(pairs) == 5
    with offline_within(data / "clock"):
        for par, tim in pairs:
            dataset = load_whole(par, tim)
            rms = weighted_rms(dataset.residuals, dataset.toaerrs, dataset.Mmat)
            assert rms == pytest.approx(1e-6 * stated(par, "TRES"), rel=0.01)


def test_j1910_matches_the_feather_that_tempo2_made(data):
    ((par, tim),) = find_release(data / "epta_dr2_partim" / "J1910+1256").inputs
    with offline_within(data / "clock"):
        ours, _ = load(par, tim)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FrankenWarning)
        theirs = FrankenPulsar(data / "epta_dr2" / "J1910+1256.feather")
    np.testing.assert_array_equal(ours.backend_flags, theirs.backend_flags)
    np.testing.assert_allclose(ours.toaerrs, theirs.toaerrs, rtol=1e-12)
    # PINT's conversion to TDB moves the parameters a little, which the timing model absorbs.
    assert weighted_rms(ours.residuals - theirs.residuals, np.ones(len(ours.toas)), ours.Mmat) < 1e-8


# Between them: isolated, BT, DD, ELL1 and T2 models, and a pulsar with no proper motion.
@pytest.mark.parametrize("name", ["J0030+0451", "J0218+4232", "J0437-4715", "J1857+0943", "J1909-3744"])
def test_mock_data_are_read_in_tcb(name):
    dataset, warned = load(MOCK_DATA / f"{name}.par", MOCK_DATA / f"{name}.tim", ephem="DE440")
    assert not warned
    assert 1e-7 < dataset.residuals.std() < 5e-6


def test_the_data_decide_a_time_scale_that_is_not_stated(tmp_path):
    par, tim = (MOCK_DATA / f"J0030+0451.{kind}" for kind in ("par", "tim"))
    bare = write(tmp_path / "bare.par", re.sub(r"(?m)^EPHVER.*", "", par.read_text()))
    dataset, warned = load(bare, tim, ephem="DE440")
    assert "TCB was taken" in notes(dataset) and not warned
    np.testing.assert_array_equal(dataset.residuals, load(par, tim, ephem="DE440")[0].residuals)


def test_all_mock_data_are_paired():
    layout = find_release(MOCK_DATA)
    assert (len(layout.inputs), layout.problems) == (36, [])
