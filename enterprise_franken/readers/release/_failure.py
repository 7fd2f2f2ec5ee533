"""An input of a release that cannot be used."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Failure:
    """Why a dataset of the release with this label failed. `pulsar` is "" if even that is unknown."""

    release: str
    pulsar: str
    reason: str

    def __str__(self) -> str:
        return f"[{self.release}] {self.reason}" if self.release else self.reason
