import matplotlib.image
import pytest
from la_forge.core import Core

from enterprise_franken import cli, fit_map, models, optimal_statistic
from enterprise_franken.pulsar import load_pulsars


def test_the_demo_reports_its_own_pulsars_and_keeps_an_earlier_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo").mkdir()
    (tmp_path / "demo" / "demo.png").write_text("the first run")
    assert cli.main(["demo", "--pulsars", "6", "--steps", "300"]) == 0
    assert (tmp_path / "demo" / "demo.png").read_text() == "the first run"

    folder = tmp_path / "demo-2"
    assert matplotlib.image.imread(folder / "demo.png").std() > 0.05
    assert len(Core(chaindir=str(folder / "chains")).chain) == 31
    psrs = load_pulsars([folder / "psrs"])
    assert [psr.datasets for psr in psrs] == [["pta1", "pta2", "pta3"]] * 6
    lines = capsys.readouterr().out.splitlines()
    table = dict(line.split() for line in lines if line.startswith(("pta", "combined")))
    assert list(table) == ["pta1", "pta2", "pta3", "combined"]
    pta = models.curn(psrs, n_gwbfreqs=10, n_rnfreqs=10, gamma_common=13 / 3)
    assert float(table["combined"]) == pytest.approx(
        optimal_statistic(pta, fit_map(pta, red_noise_penalty=2).params).snr, abs=0.006
    )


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
