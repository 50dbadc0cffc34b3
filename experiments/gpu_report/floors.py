"""The least that one seed's work must compute, and what XLA's kernels must move through memory for it.

These are rough counts that err on the low side. A floor is the larger of the two times at the card's rates.
A kernel with the whole loop inside moves next to nothing, so only the operations bound it.
"""

from plain_bandits import DRAWS, thompson_epochs
from problems import DESIGN_ARMS, DESIGN_SIDE, FEATURES, SIDE

_ARMS, _P = FEATURES**2, SIDE**2
_NEWTON_STEPS = 5
"""The fewest that these designs take."""
_EXPLOITING_SHARE = 0.5
"""LPA-ESTR explores for less than half of the report's horizon."""


def _counts(amount, unit, operations, moved):
    return {"amount": amount, "unit": unit, "operations": operations, "bytes": moved}


def trial(samples):
    """A Threefry call, a normal and three logarithms. A sample's words, arm and terms are stored and read."""
    return _counts(samples, "sample", 250 * samples, 40 * samples)


def fit(samples):
    """As a trial, without the logarithms. The fit itself works on the arms' sums."""
    return _counts(samples, "sample", 170 * samples, 32 * samples)


def design():
    """Each Newton step forms a K×K matrix by four products and factors it. Both write it, and it is read."""
    k, p = DESIGN_ARMS, DESIGN_SIDE**2
    return _counts(1, "design", _NEWTON_STEPS * (8 * k * k * p + k**3 // 3), _NEWTON_STEPS * 4 * 4 * k * k)


def oful(rounds, share=1):
    """A round updates V⁻¹ and every arm's mean and width, in eight kernels that read and write them."""
    return _counts(rounds, "round", 15_000 * rounds * share, 54_000 * rounds * share)


def lpa_estr(rounds):
    """OFUL's rounds after the exploration. The design and the estimate are left out."""
    return oful(rounds, _EXPLOITING_SHARE)


def lowrank_thompson(rounds):
    """Each epoch inverts two p×p matrices, and scores every arm under each of its draws."""
    lengths = thompson_epochs(rounds)
    draws = int(lengths.clip(max=DRAWS).sum())
    operations = len(lengths) * 2 * _P**3 + draws * 2 * (_P**2 + SIDE * _ARMS)
    return _counts(rounds, "round", operations, 4 * (len(lengths) * 8 * _P**2 + draws * 2 * _ARMS))
