import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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


@pytest.fixture(scope="session")
def data():
    """The folder of public releases."""
    folder = Path(os.environ.get("FRANKEN_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not (folder / "ng15").is_dir():
        message = f"needs the public releases: set FRANKEN_DATA to their folder (not found in {folder})"
        (pytest.fail if os.environ.get("FRANKEN_REQUIRE_DATA") else pytest.skip)(message)
    return folder


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the tests out of the user's cache of parsed files."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FRANKEN_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield
