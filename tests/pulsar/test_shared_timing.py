"""One timing model for several par/tim datasets, against the pair that they were cut from."""

import copy
import json
import os
import re
import subprocess
import warnings
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest
from enterprise.signals import gp_signals, parameter, signal_base, utils, white_signals
from partim_files import F0, par_text, toa_lines, write, write_clocks, write_pair
from tempo2_oracle import column_space, runtime

from enterprise_franken import FrankenError, FrankenPulsar, FrankenWarning, accelerate, cli, combine
from enterprise_franken.pulsar import dataset_info, with_shared_timing
from enterprise_franken.readers import offline_within
from enterprise_franken.readers.partim._files import Files
from enterprise_franken.readers.partim._tim import read_tim
from enterprise_franken.study._linear import LinearTiming
from enterprise_franken.study._settings import ArraySettings
from enterprise_franken.study._truth import draw_pulsars

POINTS = [(-13.0, 3.0), (-13.8, 4.5), (-14.5, 6.0), (-17.0, 2.0)]
MIDDLE = 57500
OWN = re.compile(r"Offset|PHOFF|JUMP\d*|DM\d*|FD\d+")


def stock_pta(psr):
    red = utils.powerlaw(log10_A=parameter.Uniform(-20, -11), gamma=parameter.Uniform(0, 7))
    model = gp_signals.TimingModel(use_svd=True) + white_signals.MeasurementNoise(efac=parameter.Constant(1))
    return signal_base.PTA([(model + gp_signals.FourierBasisGP(red, components=10, Tspan=4e8))(psr)])


def differences(pta):
    values = np.array([pta.get_lnlikelihood(np.array([gamma, log10_A])) for log10_A, gamma in POINTS])
    return values - values[0]


@pytest.fixture(scope="module")
def halves(data, tempo2_prefix, tmp_path_factory):
    """A real binary pulsar in TCB, and its halves. tempo2 refits each, and PINT rewrites the later one."""
    folder, source = tmp_path_factory.mktemp("halves"), data / "epta_dr2_partim" / "J1910+1256"
    par, tim = source / "J1910+1256.par", next(source.glob("*.tim"))
    toas = read_tim(tim, Files(par, tim)).toas
    # The noise lines go, so that tempo2 fits by plain least squares.
    plain = write(folder / "plain.par", re.sub(r"(?m)^(TN|START|FINISH).*\n", "", par.read_text()))
    env = os.environ | {"TEMPO2": str(runtime(folder / "runtime", data / "clock"))}
    pairs = {}
    for label in ("early", "late"):
        part = [toa for toa in toas if (toa.mjd < MIDDLE) == (label == "early")]
        lines = [
            f" {t.name} {t.frequency} {t.mjd} {t.error} {t.site} " + " ".join(f"-{k} {v}" for k, v in t.flags)
            for t in part
        ]
        pairs[label] = (
            folder / f"{label}.par",
            write(folder / f"{label}.tim", "\n".join(["FORMAT 1", *lines, ""])),
        )
        command = [tempo2_prefix / "bin" / "tempo2", "-f", plain, pairs[label][1], "-outpar", pairs[label][0]]
        subprocess.run(command, env=env, cwd=folder, check=True, capture_output=True)
    with offline_within(data / "clock"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = FrankenPulsar(*pairs["late"], drop_pintpsr=False).model.as_ECL()
        model.change_pepoch(58000)
        model.change_posepoch(58000)
        write(pairs["late"][0], model.as_parfile())
        yield FrankenPulsar(par, tim), pairs


@pytest.mark.slow
def test_two_refitted_halves_give_the_likelihood_of_the_whole(halves):
    whole, pairs = halves
    assert re.search(r"UNITS +TDB", pairs["late"][0].read_text()) and "ELONG" in pairs["late"][0].read_text()
    own = np.array([bool(OWN.fullmatch(name)) for name in whole.fitpars])
    expected, early = copy.copy(whole), whole.toas[:, None] < MIDDLE * 86400
    design = np.hstack([whole.Mmat[:, ~own], whole.Mmat[:, own] * early, whole.Mmat[:, own] * ~early])
    expected._designmatrix = column_space(design, np.ones(len(design)))
    wanted = differences(stock_pta(expected))
    assert np.abs(differences(stock_pta(FrankenPulsar(pairs))) - wanted).max() > 0.5
    for reference in pairs:
        psr = FrankenPulsar(pairs, timing="shared", reference=reference)
        for info in dataset_info(psr).values():
            assert list(info.sharing.parts) == ["astrometry", "spin", "orbit"]
            assert info.sharing.reference == reference
        np.testing.assert_allclose(differences(stock_pta(psr)), wanted, atol=0.01)
    np.testing.assert_allclose(differences(accelerate(stock_pta(psr))), wanted, atol=0.01)


@pytest.fixture
def two(tmp_path):
    """Make two datasets of an isolated pulsar, of which the second may see another spin."""

    def make(faster="0"):
        pairs = {}
        for label, first in {"a": 0, "b": 1}.items():
            spin = F0 + Decimal(faster) * (label == "b")
            lines = toa_lines(0, 24, f"-f {label}")[first::2]
            if label == "b":  # its pulses come early by as much as its spin has gained
                lines = [_with_spin(line, spin) for line in lines]
            pairs[label] = write_pair(tmp_path / label, par_text().replace(str(F0), str(spin)), lines)
        return pairs

    with offline_within(write_clocks(tmp_path / "clock")):
        yield make


def _with_spin(line, spin):
    words = line.split()
    words[2] = f"{55000 + (Decimal(words[2]) - 55000) * F0 / spin:.17f}"
    return " ".join(words)


@pytest.mark.slow
def test_a_shared_pulsar_is_saved_inspected_and_combined_again(two, tmp_path, capsys):
    pairs, saved = two(), tmp_path / "psrs"
    releases = [f"{label}={par.parent}" for label, (par, _) in pairs.items()]
    assert cli.main(["combine", *releases, "--timing", "shared", "--reference", "b", "-o", str(saved)]) == 0
    (psr,), fresh = combine({"old": saved}), FrankenPulsar(pairs, timing="shared", reference="b")
    assert sorted(psr.fitpars) == sorted(fresh.fitpars) == ["a:Offset", "b:Offset", "shared:F0"]
    assert np.array_equal(psr.Mmat, fresh.Mmat) and np.array_equal(psr.residuals, fresh.residuals)
    capsys.readouterr()
    cli.main(["inspect", str(saved)])
    assert "b (the reference): shares spin (F0)" in capsys.readouterr().out
    cli.main(["inspect", str(saved), "--json"])
    assert json.loads(capsys.readouterr().out)["pulsars"][0]["datasets"][0]["sharing"]["parts"] == {
        "spin": ["F0"]
    }


def test_a_disagreement_is_named_and_not_shared(two):
    with pytest.warns(FrankenWarning, match="b keeps its own spin, as it disagrees with a on F0"):
        psr = FrankenPulsar(two(faster="1e-10"), timing="shared")
    assert sorted(psr.fitpars) == ["a:F0", "a:Offset", "b:F0", "b:Offset"]
    assert any("on F0" in text for text in psr.warnings)


def staggered(seed, slipped_turns=0, **noise):
    """Four pulsars that three PTAs time in different years, each with a spin fitted to its own years."""
    settings = ArraySettings(n_pulsars=4, stagger=6, log10_spin=(3, 3), gw_log10_A=None, **noise)
    for truth in draw_pulsars(settings, np.random.SeedSequence(seed)):
        # The last PTA miscounts the pulses steadily, which its own F0 takes up.
        last = truth.backends == settings.labels[-1]
        ramp = last * (truth.epochs - truth.epochs[last].mean()) / np.ptp(truth.epochs[last])
        whole = LinearTiming.observe(replace(truth, delays=truth.delays + slipped_turns * ramp / truth.spin))
        timings = [whole.of_backend(label).refit(truth.injected, 30) for label in settings.labels]
        psr = FrankenPulsar(dict(zip(settings.labels, (one.pulsar() for one in timings), strict=True)))
        yield with_shared_timing(psr, timings[0].links(timings), timings[0].period), timings[0].period


def test_red_noise_of_several_turns_is_no_slipped_pulse():
    for psr, period in staggered(0, red_log10_A=(-12, -12), red_gamma=(6, 6)):
        assert np.ptp(psr.residuals) > period
        assert [info.sharing.apart for info in dataset_info(psr).values()] == [{}] * 3


@pytest.mark.parametrize("red_log10_A", [None, (-13, -13)])
def test_a_slipped_pulse_is_not_taken_for_red_noise(red_log10_A):
    with pytest.warns(FrankenWarning, match="pta3 keeps its own spin.*may have slipped"):
        psrs = [psr for psr, _ in staggered(0, 3, red_log10_A=red_log10_A, red_gamma=(4, 4))]
    assert all("spin" in dataset_info(psr)["pta3"].sharing.apart for psr in psrs)


def test_a_feather_keeps_its_own_block(two, tmp_path):
    pairs = two()
    FrankenPulsar(pairs["b"]).to_feather(tmp_path / "b.feather")
    with pytest.warns(FrankenWarning, match="b keeps its own timing model"):
        psr = FrankenPulsar({"a": pairs["a"], "b": tmp_path / "b.feather"}, timing="shared")
    assert not any(name.startswith("shared") for name in psr.fitpars)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timing": "joint"}, '"separate" or "shared"'),
        ({"reference": "a"}, "only with"),
        ({"timing": "shared", "reference": "c"}, "There are: a, b"),
    ],
)
def test_bad_options_are_refused(two, options, message):
    with pytest.raises(FrankenError, match=message):
        FrankenPulsar(two(), **options)
