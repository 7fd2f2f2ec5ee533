"""What marks a saved pulsar as ours, and as one that this release can read."""

from enterprise_franken._errors import FrankenError

FORMAT_VERSION = 2
#: The key of our record in the JSON metadata that enterprise and discovery read.
RECORD_KEY = "franken"


def check_version(version: int, origin: object) -> None:
    """Refuse a saved pulsar that a later release of this package wrote."""
    if version > FORMAT_VERSION:
        raise FrankenError(
            f"{origin} has format version {version}, which is newer than the version {FORMAT_VERSION} that "
            "this enterprise_franken reads. Upgrade enterprise_franken."
        )
