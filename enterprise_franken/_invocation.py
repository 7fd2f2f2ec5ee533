"""The `franken` command that is running, if one is."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

#: Its `words` after "franken", and the `directory` in which it ran.
Command = dict[str, Any]


@dataclass
class Invocation:
    """A command and what it reads.

    Attributes:
        inputs: The files and folders that it names.
        lacks_seed: Whether it will choose a seed at random.
        known: What has been read from the inputs, which are hashed only once.
    """

    words: Sequence[str]
    output: str | None
    inputs: Sequence[str]
    lacks_seed: bool
    known: dict[str, Any] = field(default_factory=dict)

    def command(self, folder: Path, seed: int | None) -> Command:
        """With the seed that it chose, if `folder` is its output."""
        is_own = self.output is not None and folder.resolve() == Path(self.output).resolve()
        chosen = ["--seed", str(seed)] if self.lacks_seed and is_own and seed is not None else []
        return {"directory": os.getcwd(), "words": [*self.words, *chosen]}


running: list[Invocation] = []


@contextlib.contextmanager
def invoked(invocation: Invocation) -> Iterator[None]:
    """Every folder that is written within the block records this command."""
    running.append(invocation)
    try:
        yield
    finally:
        running.pop()


def _essence(command: Command) -> tuple[str, list[str]]:
    """Without the words that say only when to stop and to go on, which leave the draws as they are."""
    words = command["words"]
    pairs = zip(["", *words], words, strict=False)
    timed = ("--max-minutes", "--resume")
    return command["directory"], [w for before, w in pairs if before != timed[0] and not w.startswith(timed)]


def joined(*histories: Sequence[Command]) -> list[Command]:
    """Each command once, in order. One that only continues another takes its place."""
    found: list[Command] = []
    for command in (each for history in histories for each in history):
        essences = list(map(_essence, found))
        if _essence(command) not in essences:
            found.append(command)
        elif "--resume" in command["words"]:
            # A noise folder may have been brought up to date since, with pulsars that were combined anew.
            if (place := essences.index(_essence(command))) == len(found) - 1:
                found[place] = command
            elif command not in found:
                found.append(command)
    return found
