"""One file over HTTP: resumed, retried and checked.

pooch can neither resume a download nor check git's object names, so this uses requests itself.
"""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from time import sleep, time

import requests
from tqdm import tqdm
from urllib3.exceptions import InvalidHeader
from urllib3.util import Retry

from enterprise_franken._errors import FrankenError
from enterprise_franken.fetch._checksum import matches

#: Seconds to wait after each failure in a row that brought the file no further.
_PAUSES = (1, 2, 4, 8, 16)
#: The same for a host that limits the rate of requests and does not say for how long. The last repeats.
_RATE_PAUSES = (5, 15, 30, 60, 120)
#: The most seconds to wait for one file while it gets no further.
_PATIENCE = 1800
#: A pause of so many seconds is announced.
_LONG_PAUSE = 30
_TIMEOUT = 60
_CHUNK = 1 << 16
_BUSY = (408, 429, 500, 502, 503, 504)
_BROKEN = (requests.ConnectionError, requests.Timeout, requests.exceptions.ChunkedEncodingError)


class _TryAgain(Exception):
    """`pause` is the wait in s that the host asks for, and `limited` whether it limits our requests."""

    def __init__(self, reason: str, pause: float = 0, *, limited: bool = False) -> None:
        super().__init__(reason)
        self.pause, self.limited = pause, limited or pause > 0


class _Pauses:
    """How long to wait after each failure in a row."""

    def __init__(self) -> None:
        self._failures = self._refusals = 0
        self._waited = 0.0

    def after(self, failure: _TryAgain) -> float | None:
        """The seconds to wait, or None to give up. A limit on the rate passes, so it gets more patience."""
        if failure.limited:
            pause = (
                max(failure.pause, 1)
                if failure.pause
                else _RATE_PAUSES[min(self._refusals, len(_RATE_PAUSES) - 1)]
            )
            self._refusals += 1
        elif self._failures < len(_PAUSES):
            pause = _PAUSES[self._failures]
            self._failures += 1
        else:
            return None
        self._waited += pause
        return pause if self._waited <= _PATIENCE else None


def download(
    session: requests.Session, url: str, checksum: str, target: Path, report: Callable[[str], None]
) -> None:
    """Bring `url` to `target`, which exists only once its checksum is right.

    What has arrived so far is kept beside it, and a later call goes on from there.
    `report` is told now and then how the file is doing.
    """
    partial = target.with_name(f"{target.name}.part")
    target.parent.mkdir(parents=True, exist_ok=True)
    pauses, furthest, spoilt = _Pauses(), _size(partial), False
    while True:
        try:
            _transfer(session, url, partial, report)
        except _TryAgain as failure:
            if _size(partial) > furthest:
                pauses, furthest = _Pauses(), _size(partial)
            if (pause := pauses.after(failure)) is None:
                raise FrankenError(
                    f"Cannot download {url}: {failure}. Run the command again later, and it will "
                    "go on from here; or name another host with --mirror."
                ) from failure
            report(f"{failure}; trying again in {pause:.0f} s")
            if pause >= _LONG_PAUSE:
                tqdm.write(f"{target.name}: {failure}. Waiting for {pause:.0f} s.", file=sys.stderr)
            sleep(pause)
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


def _transfer(
    session: requests.Session, url: str, partial: Path, report: Callable[[str], None], *, resume: bool = True
) -> None:
    """Ask for the rest of the file, or for all of it if the host refuses that."""
    have = _size(partial) if resume else 0
    # Ranges count encoded bytes, so a compressed answer could not be resumed.
    headers = {"Accept-Encoding": "identity", **({"Range": f"bytes={have}-"} if have else {})}
    try:
        with session.get(url, headers=headers, stream=True, timeout=_TIMEOUT) as response:
            if have and response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return
            _check_busy(response)
            if have and not response.ok:
                # Some hosts and proxies refuse ranges. The part stays until the whole file is granted.
                response.close()
                _transfer(session, url, partial, report, resume=False)
                return
            if response.status_code not in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
                raise FrankenError(
                    f"Cannot download {url}: {_answer(response)}. Another host can be named with --mirror."
                )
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


def _answer(response: requests.Response) -> str:
    return f"the host answered {response.status_code} {response.reason}"


def _check_busy(response: requests.Response) -> None:
    status, pause = response.status_code, _requested_pause(response)
    # GitHub also answers 403 when it limits the rate.
    if status in _BUSY or (status == HTTPStatus.FORBIDDEN and pause):
        reason = _answer(response) + (f" and asks for a pause of {pause:.0f} s" if pause else "")
        raise _TryAgain(reason, pause, limited=status == HTTPStatus.TOO_MANY_REQUESTS)


def _requested_pause(response: requests.Response) -> float:
    """The seconds in Retry-After, or else those until a spent quota of GitHub's or Zenodo's is renewed."""
    headers = response.headers
    with suppress(KeyError, InvalidHeader):
        return Retry().parse_retry_after(headers["Retry-After"])
    if headers.get("X-RateLimit-Remaining") == "0":
        with suppress(KeyError, ValueError):
            return max(int(headers["X-RateLimit-Reset"]) - time(), 0)
    return 0
