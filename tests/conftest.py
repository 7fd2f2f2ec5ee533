import importlib
import os
import shutil
import warnings
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from ppta_quantiles import released_quantiles
from tempo2_oracle import installation

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]


def lacking(message):
    (pytest.fail if os.environ.get("FRANKEN_REQUIRE_DATA") else pytest.skip)(message)


@pytest.fixture(scope="session")
def data():
    """The folder of public releases."""
    folder = Path(os.environ.get("FRANKEN_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not (folder / "ng15").is_dir():
        lacking(f"needs the public releases: set FRANKEN_DATA to their folder (not found in {folder})")
    return folder


@pytest.fixture(scope="session")
def ppta_results(data):
    """The quantiles of the PPTA's released chains, which lie beside the data."""
    try:
        return released_quantiles(data)
    except FileNotFoundError as error:
        return lacking(f"needs the PPTA's released quantiles: {error.filename}")


@pytest.fixture(scope="session")
def tempo2_prefix():
    """The folder of a real tempo2, with libstempo in its `python`."""
    return installation() or lacking("needs tempo2: run `make tempo2`")


@pytest.fixture(scope="session")
def chromium():
    """The path of a real browser."""
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    return found or lacking("needs Chromium on the PATH")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the tests out of the user's cache of parsed files."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FRANKEN_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


def pytest_configure(config):
    """ArviZ writes a file at its first import of the day, and fails if two processes do that at once."""
    if config.getoption("numprocesses", None) and not hasattr(config, "workerinput"):
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module("arviz")
