import numpy as np
import pytest
from ephem import Ecliptic, Equatorial
from hypothesis import given
from hypothesis import strategies as st
from synthetic import make_pulsar

from enterprise_franken import FrankenError, FrankenPulsar, FrankenWarning
from enterprise_franken.pulsar._position import add_to_group
from enterprise_franken.readers import dataset_from_pulsar

ARCSEC = np.pi / 648000
J1857 = (np.radians(15 * (18 + 57 / 60 + 36.39 / 3600)), np.radians(9 + 43 / 60 + 17.2 / 3600))


def b_pulsar(radec=J1857):
    """A pulsar as enterprise makes one of a B name and an ecliptic par file."""
    psr = make_pulsar("B1855+09", seed=1, radec=radec)
    ecliptic = Ecliptic(Equatorial(*radec, epoch="2000"))
    psr._raj, psr._decj = psr._get_radec_from_ecliptic(ecliptic.lon, ecliptic.lat)
    psr._pos = psr._get_pos()
    return psr


@given(st.floats(0, 6.28), st.floats(-1.5, 1.5))
def test_b1950_and_j2000_datasets_meet_at_the_true_position(raj, decj):
    true = make_pulsar("J1857+0943", seed=2, radec=(raj, decj))
    psr = FrankenPulsar(b_pulsar((raj, decj)), true)
    assert psr.name == "B1855+09"
    assert np.linalg.norm(psr.pos - true.pos) < 0.5 * ARCSEC
    assert np.allclose(psr.pos, psr._get_pos(), atol=1e-14, rtol=0)


def test_the_name_shows_a_b1950_position_where_there_is_no_pos_t():
    old, true = b_pulsar(), make_pulsar("J1857+0943", seed=2, radec=J1857)
    old._pos_t = None
    assert np.linalg.norm(FrankenPulsar(old, true).pos - true.pos) < 0.5 * ARCSEC


def test_one_b1950_dataset_is_corrected_unless_the_papers_rule_is_asked_for(recwarn, tmp_path):
    old = b_pulsar()
    assert np.linalg.norm(FrankenPulsar(old, position="j2000").pos - old.pos_t[0]) < 0.5 * ARCSEC
    FrankenPulsar(make_pulsar("B1855+09", radec=J1857))
    assert not recwarn
    with pytest.warns(FrankenWarning, match=r"B1950.*0\.59°.*j2000"):
        kept = FrankenPulsar(old, position="truncate")
    assert np.array_equal(kept.pos, old.pos)
    kept.to_feather(tmp_path / "b1950.feather")
    for source in (old, tmp_path / "b1950.feather"):
        with pytest.warns(FrankenWarning, match=r"B1950.*0\.59°.*was corrected"):
            psr = FrankenPulsar(source)
        assert np.linalg.norm(psr.pos - old.pos_t[0]) < 0.5 * ARCSEC
        assert np.allclose((psr.phi, np.pi / 2 - psr.theta), J1857, atol=0.5 * ARCSEC, rtol=0)
        assert ["was corrected" in text for text in psr.warnings] == [True]


def test_b1953_is_where_the_catalogue_has_it(data):
    """J1955+2908 is at 19:55:27.876, +29:08:43.46."""
    with pytest.warns(FrankenWarning, match=r"0\.46°.*was corrected"):
        psr = FrankenPulsar(data / "ng15" / "B1953+29.hdf5")
    true = np.radians([15 * (19 + 55 / 60 + 27.876 / 3600), 29 + 8 / 60 + 43.46 / 3600])
    assert np.allclose((psr.phi, np.pi / 2 - psr.theta), true, atol=ARCSEC, rtol=0)


def test_consensus_is_the_normalised_mean():
    parts = [make_pulsar(seed=i, radec=(1.0, 0.5 + i * 4 * ARCSEC)) for i in range(3)]
    assert np.allclose(FrankenPulsar(*parts).pos, parts[1].pos, atol=1e-14, rtol=0)


def test_truncation_is_the_papers_rule():
    with pytest.warns(FrankenWarning, match=r"truncated.*0\.89°"):
        psr = FrankenPulsar(b_pulsar(), make_pulsar("J1857+0943", seed=2, radec=J1857), position="truncate")
    assert psr.pos.tolist() == [0.23, -0.95, 0.16]
    same = [make_pulsar(seed=i) for i in range(2)]
    assert np.array_equal(FrankenPulsar(*same, position="truncate").pos, same[0].pos)


@pytest.mark.parametrize(
    ("names", "apart", "message"),
    [
        (("J1910+1256", "J1911+1347"), np.radians(0.95), "0.95°"),
        (("J0024-7204C", "J0024-7204D"), 2 * ARCSEC, "2.0 arcsec"),
        (("J1910+1256", "J1910+1256"), 100 * ARCSEC, "one name"),
    ],
)
def test_different_pulsars_are_refused(names, apart, message):
    parts = [make_pulsar(name, seed=i, radec=(5.0, 0.2 + i * apart)) for i, name in enumerate(names)]
    with pytest.raises(FrankenError, match=f"{names[1][-4:]}.*different pulsars.*{message}"):
        FrankenPulsar(*parts)


def test_matching_goes_by_position():
    near = make_pulsar("J1857+1000", radec=(J1857[0], J1857[1] + 0.005))
    parts = [b_pulsar(), near, make_pulsar("J1857+0943", radec=J1857)]
    groups = []
    for part in parts:
        add_to_group(dataset_from_pulsar(part), groups)
    assert [[d.info.name for d in group] for group in groups] == [["B1855+09", "J1857+0943"], ["J1857+1000"]]
    with pytest.raises(FrankenError, match="one name"):
        add_to_group(
            dataset_from_pulsar(make_pulsar("J1857+1000", radec=J1857)), [[dataset_from_pulsar(near)]]
        )
