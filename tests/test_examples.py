import json
import runpy
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from enterprise.pulsar import Pulsar
from nbclient import NotebookClient
from synthetic import make_pulsar

from enterprise_franken import FrankenPulsar

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


@pytest.fixture
def run(monkeypatch):
    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [str(script), *map(str, arguments)])
        np.random.seed(0)
        return runpy.run_path(str(script), run_name="__main__")

    return run


@pytest.fixture
def files(tmp_path):
    """A noise file, and for each of two pulsars the feathers of two PTAs."""
    noise, groups = {}, []
    for name in ("J0000+0000", "J0100+0000"):
        datasets = [make_pulsar(name, seed=1), make_pulsar(name, seed=2, backends=("EFF", "NRT"), pta="EPTA")]
        groups.append([str(tmp_path / f"{name}_{number}.feather") for number in (1, 2)])
        for psr, path in zip(datasets, groups[-1], strict=True):
            FrankenPulsar(psr).to_feather(path)
            noise |= psr.noisedict
    (tmp_path / "noise.json").write_text(json.dumps(noise))
    return tmp_path / "noise.json", groups


def first_row(folder):
    chain = np.loadtxt(folder / "chain_1.txt")
    assert len(chain) == 11
    return chain[0]


def test_the_twins_sample_the_same_combined_likelihood(run, files, tmp_path):
    noise, groups = files
    for name in ("enterprise_search", "accelerated_search"):
        result = run(EXAMPLES / f"{name}.py", noise, tmp_path / name, 100, *map(",".join, groups))
        assert [len(psr.toas) for psr in result["psrs"]] == [120, 120]
        assert hasattr(result["pta"], "lnlikelihood_jax") == (name == "accelerated_search")
    assert first_row(tmp_path / "accelerated_search") == pytest.approx(
        first_row(tmp_path / "enterprise_search"), abs=1e-4
    )


def test_the_plain_script_differs_from_an_enterprise_one_by_one_name(run, files, tmp_path):
    noise, groups = files
    script = EXAMPLES / "enterprise_search.py"
    text = (
        script.read_text().replace("enterprise_franken", Pulsar.__module__).replace("FrankenPulsar", "Pulsar")
    )
    (tmp_path / "stock.py").write_text(text)
    for path, out in ((script, "franken"), (tmp_path / "stock.py", "stock")):
        run(path, noise, tmp_path / out, 100, *(group[0] for group in groups))
    assert first_row(tmp_path / "franken") == pytest.approx(first_row(tmp_path / "stock"), abs=1e-6)


@pytest.mark.slow
def test_the_notebook_runs_to_its_figure(data, tmp_path):
    (tmp_path / "data").symlink_to(data)
    notebook = nbformat.read(EXAMPLES / "nanograv_tutorial.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for output in notebook.cells[-1].outputs)
    assert np.loadtxt(tmp_path / "chains" / "chain_1.txt").shape == (301, 11)


@pytest.mark.slow
def test_nuts_agrees_with_the_posterior_on_a_grid(run):
    result = run(EXAMPLES / "numpyro_nuts.py", 200)
    amplitudes, gammas = np.linspace(-14.7, -13.4, 50), np.linspace(3, 5.6, 30)
    grid = np.array([[result["pta"].get_lnlikelihood(np.array([g, a])) for g in gammas] for a in amplitudes])
    weights = np.exp(grid - grid.max()).sum(axis=1)
    mean = np.average(amplitudes, weights=weights)
    spread = np.sqrt(np.average((amplitudes - mean) ** 2, weights=weights))
    assert result["amplitude"].mean() == pytest.approx(mean, abs=0.5 * spread)
    assert result["amplitude"].std() == pytest.approx(spread, rel=0.35)
    assert mean == pytest.approx(-14.0, abs=3 * spread)
