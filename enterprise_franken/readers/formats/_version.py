"""What marks a saved pulsar as ours, and as one that this release can read."""

from collections.abc import Iterable

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers._dataset import DatasetInfo

FORMAT_VERSION = 3
#: The key of our record in the JSON metadata that enterprise and discovery read.
RECORD_KEY = "franken"


def version_for(infos: Iterable[DatasetInfo]) -> int:
    """The oldest version that holds these datasets, so that earlier releases open all that they can."""
    return FORMAT_VERSION if any(info.edits or info.injections for info in infos) else 2


def check_version(version: int, origin: object) -> None:
    """Refuse a saved pulsar that a later release of this package wrote."""
    if version > FORMAT_VERSION:
        raise FrankenError(
            f"{origin} has format version {version}, which is newer than the version {FORMAT_VERSION} that "
            "this enterprise_franken reads. Upgrade enterprise_franken."
        )
