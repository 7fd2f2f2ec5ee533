import pytest
from partim_files import write_clocks

from enterprise_franken.readers import offline_within


@pytest.fixture(scope="module", autouse=True)
def clocks(tmp_path_factory):
    """Every test here is offline, with clock files of its own."""
    folder = write_clocks(tmp_path_factory.mktemp("clock"))
    with offline_within(folder):
        yield folder
