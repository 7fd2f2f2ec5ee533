"""What the user should know of a finished model: what it assumes, and which inputs it leaves out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from enterprise_franken.models._choose import Choice
from enterprise_franken.models._idle import idle_parts
from enterprise_franken.models._options import NoiseOptions
from enterprise_franken.models._origin import Origin
from enterprise_franken.models._timing import TimingModel
from enterprise_franken.models._white import WhitePlan
from enterprise_franken.models.terms import DM

_LISTED_PULSARS = 8


@dataclass(frozen=True)
class Account:
    """All that was decided for one pulsar."""

    psr: Any
    origins: Sequence[Origin]
    choice: Choice
    white: WhitePlan
    timing: TimingModel

    @property
    def unused(self) -> list[str]:
        """The keys, as "dataset:key", that the user may expect to be in the model, and are not."""
        keys = self.choice.unused + self.white.unused
        return [key for key in keys if key.partition(":")[2] not in self.timing.dm_jumps]

    @property
    def without_dm_noise(self) -> list[str]:
        """The datasets whose changes of DM are left to a polynomial, though nobody has chosen that."""
        terms, rules = self.choice.terms, self.choice.applied
        if any(term.kind is DM for term in terms) or any(rule.name == "dm_gp" for rule in rules):
            return []
        return [
            origin.label or "its data"
            for origin in self.origins
            if not origin.noise.processes and "DM1" in origin.dispersion.fitted and not origin.dmx
        ]


def doubts(accounts: Sequence[Account], options: NoiseOptions) -> Iterator[str]:
    """The text of each warning."""

    def listed(text: str, of: Callable[[Account], Sequence[str]], limit: int = _LISTED_PULSARS) -> list[str]:
        entries = [f"{one.psr.name} ({', '.join(items)})" for one in accounts if (items := of(one))]
        if len(entries) > limit:
            entries[limit:] = [f"and {len(entries) - limit} more pulsars"]
        return [text.format("; ".join(entries))] if entries else []

    psrs, origins = [one.psr for one in accounts], [one.origins for one in accounts]
    for file in options.descriptions:
        for problem in idle_parts(file, psrs, origins, {one.psr.name: one.choice for one in accounts}):
            yield f"The noise description {file.origin}: {problem}."
    if options.noisedict and not any(one.white.takes_noisedict for one in accounts):
        example = f"{psrs[0].name}_{next(iter(origins[0][0].backends))}_efac"
        yield (
            f"noisedict changes nothing, as it has no white noise of these pulsars' backends, such as "
            f"{example}. Its first key is {next(iter(options.noisedict))}."
        )
    yield from listed(
        "These pulsars were saved by this package and read by enterprise's Pulsar, which keeps only the "
        "white noise: {}. Their DM noise, band ECORR and other terms are therefore assumed or missing. Open "
        "the files with FrankenPulsar or load.",
        lambda one: [origin.label for origin in one.origins if origin.is_stripped],
    )
    if options.white_vary is not True:
        yield from listed(
            "These backends have no noise values, so their white noise is left free: {}. To fix it, give the "
            "release's files as Source(..., noise=PATH) (franken combine --noise LABEL=PATH). If it has "
            "none, fit them with 'franken noise PULSARS -o noise/', and give that folder as PATH.",
            lambda one: one.white.missing,
            limit=len(accounts),
        )
    yield from listed(
        "These datasets have EFACs, but no value of another kind that they are likely to need, so the model "
        "lacks it: {}. Give the release's whole noise file, or fit the white noise with white_vary=True.",
        lambda one: one.white.lacking + one.timing.lacking,
    )
    yield from listed(
        "No noise file says which processes these pulsars have, so the model assumes: {}. Give the release's "
        "noise files (franken combine --noise LABEL=PATH), or a description file (noise_model=PATH), such as "
        "'franken noise --choose' writes.",
        lambda one: one.choice.assumed,
    )
    if options.dm_noise == "release" and not options.is_basic:
        yield from listed(
            "These timing models have no DMX, and no noise file gives them DM noise: {}. Changes of DM will "
            "pass for red noise. Choose with dm_noise=True or dm_noise=False.",
            lambda one: one.without_dm_noise,
        )
    yield from listed(
        "The model leaves out the DM measurements of these wideband pulsars: {}.",
        lambda one: one.timing.obstacles,
    )
    yield from listed(
        "The model does not use these noise keys: {}. All are in pta.unused_noise_keys.",
        lambda one: one.unused,
    )
