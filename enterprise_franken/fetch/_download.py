"""One file over HTTP: resumed, retried and checked.

pooch can neither resume a download nor check git's object names, so this uses requests itself.
"""

import os
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from time import sleep

import requests
from urllib3.exceptions import InvalidHeader
from urllib3.util import Retry

from enterprise_franken._errors import FrankenError
from enterprise_franken.fetch._checksum import matches

#: Seconds to wait after each failure in a row that brought the file no further.
_PAUSES = (1, 2, 4, 8, 16)
_LONGEST_PAUSE = 300
_TIMEOUT = 60
_CHUNK = 1 << 16
_BUSY = (408, 429, 500, 502, 503, 504)
_BROKEN = (requests.ConnectionError, requests.Timeout, requests.exceptions.ChunkedEncodingError)


class _TryAgain(Exception):
    def __init__(self, reason: str, pause: float = 0) -> None:
        super().__init__(reason)
        self.pause = pause


def download(
    session: requests.Session, url: str, checksum: str, target: Path, report: Callable[[str], None]
) -> None:
    """Bring `url` to `target`, which exists only once its checksum is right.

    What has arrived so far is kept beside it, and a later call goes on from there.
    `report` is told now and then how the file is doing.
    """
    partial = target.with_name(f"{target.name}.part")
    target.parent.mkdir(parents=True, exist_ok=True)
    failures, furthest, spoilt = 0, _size(partial), False
    while True:
        try:
            _transfer(session, url, partial, report)
        except _TryAgain as failure:
            if _size(partial) > furthest:
                failures, furthest = 0, _size(partial)
            if failures == len(_PAUSES) or failure.pause > _LONGEST_PAUSE:
                raise FrankenError(
                    f"Cannot download {url}: {failure}. Run the command again later, and it will "
                    "go on from here; or name another host with --mirror."
                ) from failure
            pause = max(failure.pause, _PAUSES[failures])
            report(f"{failure}; trying again in {pause:.0f} s")
            sleep(pause)
            failures += 1
            continue
        if matches(partial, checksum):
            partial.replace(target)
            return
        partial.unlink()
        # The fault may have been in a part kept from before, so one download from the start follows.
        if spoilt:
            raise FrankenError(
                f"{url} does not have the checksum {checksum}, so it was discarded. The host has "
                "another version of the file, or a proxy or a login page answered in its place."
            )
        spoilt, furthest = True, 0


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _transfer(session: requests.Session, url: str, partial: Path, report: Callable[[str], None]) -> None:
    """Ask once for the rest of the file."""
    have = _size(partial)
    # Ranges count encoded bytes, so a compressed answer could not be resumed.
    headers = {"Accept-Encoding": "identity", **({"Range": f"bytes={have}-"} if have else {})}
    try:
        with session.get(url, headers=headers, stream=True, timeout=_TIMEOUT) as response:
            if have and response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return
            _check_status(url, response)
            resumed = response.status_code == HTTPStatus.PARTIAL_CONTENT
            with partial.open("ab" if resumed else "wb") as file:
                for chunk in response.iter_content(_CHUNK):
                    file.write(chunk)
                    report(f"{file.tell() / 1e6:.1f} MB")
                file.flush()
                os.fsync(file.fileno())
    except requests.exceptions.SSLError as error:
        raise _TryAgain(f"the secure connection failed ({error})") from error
    except _BROKEN as error:
        raise _TryAgain("the host cannot be reached, or the connection was cut") from error
    except requests.RequestException as error:
        raise FrankenError(f"Cannot download {url}: {error}") from error


def _check_status(url: str, response: requests.Response) -> None:
    answer = f"the host answered {response.status_code} {response.reason}"
    if response.status_code in _BUSY:
        try:
            pause = Retry().parse_retry_after(response.headers.get("Retry-After", "0"))
        except InvalidHeader:
            pause = 0
        raise _TryAgain(answer + (f" and asks for a pause of {pause:.0f} s" if pause else ""), pause)
    if response.status_code not in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
        raise FrankenError(f"Cannot download {url}: {answer}. Another host can be named with --mirror.")
