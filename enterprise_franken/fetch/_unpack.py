"""A release that its host keeps as one archive."""

import shutil
import tarfile
import zipfile
from pathlib import Path

from enterprise_franken._errors import FrankenError


def unpack(archive: Path, target: Path, scratch: Path) -> None:
    """Make the folder `target`, which appears whole or not at all, from a zip or tar file."""
    shutil.rmtree(scratch, ignore_errors=True)
    try:
        if archive.suffix == ".zip":
            with zipfile.ZipFile(archive) as zipped:
                zipped.extractall(scratch)
        else:
            with tarfile.open(archive) as tarred:
                # Python has the filter from 3.11.4 on. The archive's checksum is right in any case.
                tarred.extraction_filter = getattr(tarfile, "data_filter", None)
                tarred.extractall(scratch)
        scratch.rename(target)
    except (OSError, tarfile.TarError, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or error
        raise FrankenError(f"Cannot unpack {archive}: {cause}. It is kept, for the next run.") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
