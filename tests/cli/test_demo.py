import re

import matplotlib.image
import pytest
from la_forge.core import Core
from reports import result_in

from enterprise_franken import cli, fit_map, models, optimal_statistic
from enterprise_franken.pulsar import load_pulsars
from enterprise_franken.study._demo import OPTIONS


@pytest.mark.slow
def test_the_demo_reports_its_own_pulsars_and_keeps_an_earlier_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo").mkdir()
    (tmp_path / "demo" / "demo.png").write_text("the first run")
    assert cli.main(["demo", "--pulsars", "6", "--steps", "300", "--quick"]) == 0
    assert (tmp_path / "demo" / "demo.png").read_text() == "the first run"

    folder = tmp_path / "demo-2"
    assert matplotlib.image.imread(folder / "demo.png").std() > 0.05
    assert len(Core(chaindir=str(folder / "chains")).chain) == 31
    psrs = load_pulsars([folder / "psrs"])
    assert [psr.datasets for psr in psrs] == [["pta1", "pta2", "pta3"]] * 6
    lines = capsys.readouterr().out.splitlines()
    table = {line.split()[0]: line.split() for line in lines if re.match(r"(pta\d alone|combined)  ", line)}
    assert list(table) == ["combined", "pta1", "pta2", "pta3"]
    pta = models.curn(psrs, **OPTIONS)
    snr = optimal_statistic(pta, fit_map(pta, red_noise_penalty=2).params).snr
    assert float(table["combined"][4]) == pytest.approx(snr, abs=0.006)
    assert result_in(folder / "report")["chain"]["samples"] == 24


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["-o", "."], "not empty"), (["--pulsars", "1"], "at least 3"), (["--steps", "0"], "--steps")],
)
def test_bad_options_write_nothing(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine").touch()
    assert cli.main(["demo", *arguments]) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["mine"]
