"""A timing model on its way from tempo2's terms to PINT's."""

from dataclasses import dataclass, field
from decimal import Decimal

from enterprise_franken.readers.partim._par import Par


@dataclass
class Draft:
    """The lines of a par file for PINT, with what was adapted (`notes`) and deserves a warning (`doubts`)."""

    par: Par
    values: dict[str, list[str]] = field(default_factory=dict)
    selections: list[list[str]] = field(default_factory=list)
    #: Values to set once the model is built, because PINT would refuse or change them in a par file.
    afterwards: dict[str, float] = field(default_factory=dict)
    #: KIN and KOM, each in degrees and whether it is fitted, where no model of PINT's can take them.
    kopeikin: dict[str, tuple[float, bool]] = field(default_factory=dict)
    #: Whether SINI follows that KIN.
    linked: bool = False
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def number(self, name: str, default: int = 0) -> Decimal:
        return self.par.exact(name, self.values[name][0]) if name in self.values else Decimal(default)

    def fitted(self, name: str) -> bool:
        return self.values.get(name, [])[1:2] == ["1"]

    def put(self, name: str, value: Decimal | float, fitted: bool = False) -> None:
        self.values[name] = [str(value), str(int(fitted))]

    def convert(self, old: str, new: str, value: Decimal | float) -> None:
        """Replace a parameter by another, which is fitted if it was."""
        fitted = self.fitted(old)
        self.values.pop(old, None)
        self.put(new, value, fitted)

    def scale(self, name: str, factor: Decimal | int) -> None:
        """Multiply a value, and its uncertainty if it has one."""
        words = self.values[name]
        scaled = [str(self.par.exact(name, word) * factor) for word in (words[0], *words[2:3])]
        self.values[name] = [scaled[0], str(int(self.fitted(name))), *scaled[1:]]

    def series(self, prefix: str) -> list[int]:
        """The numbers that follow `prefix` in the names of parameters."""
        ends = (name.removeprefix(prefix) for name in self.values if name.startswith(prefix))
        return sorted(int(end) for end in ends if end.isascii() and end.isdigit() and len(end) < 7)

    def text(self, units: str) -> str:
        lines = [[name, *words] for name, words in self.values.items()]
        return "".join(" ".join(words) + "\n" for words in (*lines, ["UNITS", units], *self.selections))
