"""Which columns are probably in the wrong role.

Numbers cannot tell cause from effect, so the columns' names count too.
"""

import re
from collections.abc import Sequence

import numpy as np

from shelljax.model.baseline import Baseline
from shelljax.values.batch import Names

# Words for what an operator or the weather sets, for a machine's own parts, and for a temperature.
_SET = (
    r"load|power|pwr|speed|rpm|torque|wind|amb|ambient|outdoor|outside|air|weather|inlet|supply"
    r"|cooling|set ?point|demand|duty|feed|flow|gate|valve|opening|pitch|head|level|mode|current"
)
_PART = r"bear(ing)?|winding|stator|oil|vib(ration)?|exhaust|outlet|discharge|rms|kurtosis"
_TEMPERATURE = r"temp(erature)?"
# A response is probably a condition if the conditions explain less than this share of it, and it
# explains the second share of the other residuals, or with a fitting name the third.
_UNEXPLAINED, _DRIVES, _DRIVES_IF_NAMED = 0.5, 0.3, 0.05
# A condition is probably a response if the other conditions explain this share of it, or if it is
# a temperature the second. A cubic in each takes this many clusters for each of its terms.
_FOLLOWS, _FOLLOWS_IF_NAMED, _CLUSTERS_A_TERM = 0.9, 0.5, 4


def _says(name: str, words: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]+", " ", name)
    return re.search(rf"(?i)\b({words})\b", spaced) is not None


def likely_conditions(
    channels: Sequence[str], drives: np.ndarray, explained: np.ndarray
) -> tuple[str, ...]:
    """The responses that are probably conditions, the likeliest first."""
    free = [at for at in np.argsort(-drives) if explained[at] < _UNEXPLAINED]
    named = [at for at in free if _says(channels[at], _SET) and drives[at] > _DRIVES_IF_NAMED]
    # Channels that follow one missing condition all explain each other, so only the best is named.
    best = [at for at in free[:1] if drives[at] > _DRIVES and not _says(channels[at], _PART)]
    return tuple(channels[at] for at in named or best)


def _followed(target: np.ndarray, others: np.ndarray, share: np.ndarray) -> float:
    """The share of a condition's variance over the clusters that cubics in the others explain."""
    terms = np.hstack([np.ones((len(share), 1)), others, others**2, others**3])
    if len(share) < _CLUSTERS_A_TERM * terms.shape[1]:
        return 0.0
    terms, target = terms * np.sqrt(share)[:, None], target * np.sqrt(share)
    left = target - terms @ np.linalg.lstsq(terms, target)[0]
    return float(1 - left @ left * len(share) / (len(share) - terms.shape[1]))


def doubtful_conditions(names: Names, baseline: Baseline) -> dict[str, str]:
    """The conditions that a fault would probably move, each with the reason to think so."""
    manifold, sources = baseline.manifold, names.sources
    used = np.asarray(manifold.share) > 0
    share, x = (np.asarray(part, float)[used] for part in (manifold.share, manifold.centroids))
    x -= share @ x
    spread = np.sqrt(share @ x**2)
    x, kept, found = x / np.where(spread > 0, spread, 1), spread > 0, {}
    # Of two that explain each other, the one that matters less to the channels is the follower.
    for at in np.argsort(spread / np.maximum(manifold.length_scales, 1e-30)):
        name = names.names[sources[at]]
        if not kept[at] or name in names.coded or _says(name, _SET):
            continue
        followed = _followed(x[:, at], x[:, kept & (np.arange(len(kept)) != at)], share)
        if followed > (_FOLLOWS_IF_NAMED if _says(name, _TEMPERATURE) else _FOLLOWS):
            found[name] = f"the other conditions explain {followed:.0%} of it"
        elif _says(name, _PART):
            found[name] = "by its name, it measures the machine"
        kept[at] = name not in found
    return found
