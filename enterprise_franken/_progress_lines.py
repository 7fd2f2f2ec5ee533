"""tqdm's interface, printing whole lines that suit a cluster's log."""

from typing import Any

from tqdm import tqdm

#: Seconds before the first line, and the most between two. In between, the gaps grow with the run.
FIRST_GAP = 30.0
LONGEST_GAP = 600.0


class ProgressLines(tqdm):
    monitor_interval = 0

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._due = FIRST_GAP
        super().__init__(*args, **kwargs)

    @staticmethod
    def status_printer(file: Any) -> None:
        """Leave tqdm no way to draw or to wipe a bar."""

    def clear(self, nolock: bool = False) -> None:
        """Lines stay."""

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        elapsed = self.format_dict["elapsed"]
        if elapsed < self._due:
            return False
        self._due = elapsed + min(max(FIRST_GAP, elapsed / 4), LONGEST_GAP)
        done = f"{self.n:,} of {self.total:,}" if self.total else f"{self.n:,}"
        parts = [f"{self.desc}: {done} {self.unit}s in {self.format_interval(elapsed)}"]
        if self.total and 0 < self.n < self.total:
            parts.append(f"about {self.format_interval(elapsed * (self.total / self.n - 1))} left")
        if self.postfix:
            parts.append(str(self.postfix))
        print(", ".join(parts), file=self.fp, flush=True)
        return True
