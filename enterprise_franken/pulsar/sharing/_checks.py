"""Which parts the datasets can share: those that stay linear, slip no pulse, and fit within the noise."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from enterprise_franken.pulsar.sharing._system import System, Tie
from enterprise_franken.pulsar.sharing._white import WhiteCovariance
from enterprise_franken.readers.shared_timing import Solution

#: The χ² that the curvature of a part may amount to in one dataset.
MAX_BEND = 1.0
#: How far sharing may move a post-fit residual, in turns, unless the datasets' red noise explains it.
MAX_TURNS = 0.25
#: The chance of a greater rise in χ², below which the datasets disagree.
MIN_CHANCE = 1e-3


@dataclass
class Verdict:
    """What is shared, and why each other tie is not.

    Attributes:
        chi2: The rise in χ² that sharing brings, for `freedom` fewer parameters.
    """

    ties: list[Tie]
    apart: dict[Tie, str] = field(default_factory=dict)
    chi2: float = 0.0
    freedom: int = 0

    def untie(self, tie: Tie, reason: str) -> None:
        self.apart[tie] = reason
        self.ties = _in_company([other for other in self.ties if other != tie])


def _in_company(ties: list[Tie]) -> list[Tie]:
    parts = [part for _, part in ties]
    return [tie for tie in ties if parts.count(tie[1]) > 1]


def judge(solution: Solution) -> Verdict:
    """Leave out one tie after another, the worst first, until the rest pass every check."""
    members = solution.members
    offered = [(at, part) for at, member in enumerate(members) for part in member.links]
    verdict = Verdict(_in_company([(at, part) for at, part in offered if members[at].links[part].names]))
    if not verdict.ties:
        return verdict
    whites = [WhiteCovariance.of(member.dataset) for member in members]
    apart = System.of(members, whites).with_processes(())
    scatter = apart.residuals(apart.fit(()))
    system = System.of(members, list(map(WhiteCovariance.raised, whites, scatter)))

    for tie in list(verdict.ties):
        if tie in verdict.ties and (bend := system.bend(tie)) > MAX_BEND:
            names = ", ".join(members[tie[0]].links[tie[1]].names)
            verdict.untie(
                tie,
                f"no linear step in {names} leads from the shared values to its own (χ² {bend:.3g} is "
                "left), so the releases model this differently or their solutions lie far apart",
            )
    while verdict.ties:
        ties = verdict.ties
        before, after = (system.residuals(system.fit(ties, loose)) for loose in (ties, ()))
        turns = max(np.abs(one - other).max() for one, other in zip(before, after, strict=True))
        if turns > MAX_TURNS * solution.period and not _within_own_noise(system, ties):
            tie, who, _ = _culprit(solution, system, ties)
            slip = f"one value moves TOAs by {turns / solution.period:.2g} turns, so a pulse may have slipped"
            verdict.untie(tie, f"{who}: {slip}")
            continue
        # Fitted beside the shared model, red noise may explain a change of spin between different years.
        noisy = system.with_processes(ties)
        chi2, freedom = _rise(noisy, ties, ties)
        if not freedom or stats.chi2.sf(chi2, freedom) >= MIN_CHANCE:
            verdict.chi2, verdict.freedom = chi2, freedom
            break
        tie, who, sigma = _culprit(solution, noisy, ties)
        rise = f"sharing raises χ² by {chi2:.0f} for {freedom} fewer parameters"
        verdict.untie(tie, f"{who} by {sigma:.1f} σ, and {rise}")
    return verdict


def _within_own_noise(system: System, ties: list[Tie]) -> bool:
    """Whether the datasets agree, given the red noise that they show with nothing shared.

    Strong red noise makes the spins fitted to different years drift apart by whole turns. Noise that was
    fitted beside the shared model could not tell that from a slipped pulse, as it would take up the slip.
    """
    chi2, freedom = _rise(system.with_processes(ties, ties), ties, ties)
    return bool(freedom and stats.chi2.sf(chi2, freedom) >= MIN_CHANCE)


def _rise(system: System, ties: list[Tie], loose: list[Tie], only: int | None = None) -> tuple[float, int]:
    tight, free = system.fit(ties), system.fit(ties, loose, only)
    return max(tight.chi2 - free.chi2, 0.0), free.rank - tight.rank


def _culprit(solution: Solution, system: System, ties: list[Tie]) -> tuple[Tie, str, float]:
    """The tie whose loosening helps most, who disagrees on which of its parameters, and by how many σ."""

    def surprise(tie: Tie) -> float:
        chi2, freedom = _rise(system, ties, [tie])
        # Wilson and Hilferty's normal deviate, which stays finite where the chance underflows.
        spread = 2 / (9 * max(freedom, 1))
        return float((np.cbrt(chi2 / max(freedom, 1)) - 1 + spread) / np.sqrt(spread))

    # Two datasets that share a part tie exactly, and rounding should not choose between them.
    parts = [part for _, part in ties]
    last = {part: at for at, part in ties}
    tie = max((tie for tie in ties if parts.count(tie[1]) > 2 or tie[0] == last[tie[1]]), key=surprise)
    names = solution.members[tie[0]].links[tie[1]].names
    rises = [_rise(system, ties, [tie], only)[0] for only in range(len(names))]
    others = " and ".join(_partners(solution, ties, tie))
    return tie, f"it disagrees with {others} on {names[int(np.argmax(rises))]}", float(np.sqrt(max(rises)))


def _partners(solution: Solution, ties: list[Tie], tie: Tie) -> Iterator[str]:
    return (solution.members[at].dataset.info.label for at, part in ties if part == tie[1] and at != tie[0])
