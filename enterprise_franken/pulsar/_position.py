"""Which datasets are of one pulsar, and where the combined pulsar is."""

import warnings
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.readers import ARCSEC, Dataset, DatasetInfo, angles, cluster_letter, separation

#: Releases agree to an arcsecond, and the fastest proper motion adds 3 in twenty years.
MATCH_RADIUS = 30 * ARCSEC
POSITION_RULES = ("consensus", "truncate", "j2000")


def same_pulsar(a: DatasetInfo, b: DatasetInfo) -> bool:
    """Match by true position. In a globular cluster that is not enough, and the letter decides."""
    letters = {cluster_letter(a.name), cluster_letter(b.name)} - {""}
    return len(letters) < 2 and separation(a.position, b.position) < MATCH_RADIUS


def add_to_group(dataset: Dataset, groups: list[list[Dataset]]) -> None:
    """Put a dataset with the others of its pulsar, or in a new group."""
    info = dataset.info
    fits = [group for group in groups if all(same_pulsar(info, other.info) for other in group)]
    if len(fits) > 1:
        names = " or ".join(str(group[0].info) for group in fits)
        raise FrankenError(f"{info} could be {names}. Combine that pulsar by itself, with FrankenPulsar.")
    if fits:
        fits[0].append(dataset)
        return
    for other in (other for group in groups for other in group if other.info.name == info.name):
        check_one_pulsar([other.info, info])
    groups.append([dataset])


def check_one_pulsar(infos: Sequence[DatasetInfo]) -> None:
    for a, b in combinations(infos, 2):
        if not same_pulsar(a, b):
            apart = separation(a.position, b.position)
            distance = f"{apart / ARCSEC:.1f} arcsec" if apart < 600 * ARCSEC else f"{np.degrees(apart):.2f}°"
            mend = (
                "They have one name, so check the position in each timing model."
                if a.name == b.name
                else "FrankenPulsar joins datasets of one pulsar; combine() takes whole releases."
            )
            raise FrankenError(f"{a} and {b} are different pulsars, {distance} apart. {mend}")


def combined_position(datasets: Sequence[Dataset], rule: str) -> tuple[np.ndarray, float, float]:
    """Return `pos`, and right ascension and declination in rad."""
    infos = [dataset.info for dataset in datasets]
    mean = np.mean([info.position for info in infos], axis=0)
    mean /= np.linalg.norm(mean)
    parent = datasets[0].parent
    if rule == "consensus" and parent and all(dataset.parent is parent for dataset in datasets):
        pos, raj, decj = np.array(parent.pos), parent.raj, parent.decj
    elif len(infos) == 1 and rule != "j2000":
        pos, raj, decj = np.array(infos[0].pos), infos[0].raj, infos[0].decj
    else:
        pos = _truncated(np.array([info.pos for info in infos])) if rule == "truncate" else mean
        if not pos.any():
            raise FrankenError(f'Truncation leaves nothing of the position of {infos[0]}. Use "consensus".')
        raj, decj = angles(pos)

    error = separation(pos, mean)
    if error <= MATCH_RADIUS:
        return pos, raj, decj
    off = f"{np.degrees(error):.2f}° from the true one, which shifts its correlations with other pulsars"
    precessed = len(infos) == 1 and separation(pos, infos[0].pos) < ARCSEC
    cause = (
        "came with a B1950 position, as enterprise gives a B name with an ecliptic par file"
        if precessed
        else f"has the truncated position {pos.tolist()}"
    )
    if precessed and rule == "consensus":
        pos, (raj, decj) = mean, angles(mean)
        outcome = (
            f'That is {off}, so it was corrected. position="j2000" (--position j2000) does so without this '
            'warning, and "truncate" keeps enterprise\'s'
        )
    else:
        outcome = f'It is {off}. position="j2000" (--position j2000) corrects it'
    warnings.warn(f"{infos[0]} {cause}. {outcome}.", FrankenWarning, stacklevel=2)
    return pos, raj, decj


def _truncated(positions: np.ndarray) -> np.ndarray:
    """The paper's rule: keep the decimals down to the largest difference. The result is no unit vector."""
    spread = np.ptp(positions, axis=0).max()
    if spread < 1e-15:
        return positions[0]
    scale = 10.0 ** np.floor(-np.log10(spread))
    return np.trunc(positions[0] * scale) / scale
