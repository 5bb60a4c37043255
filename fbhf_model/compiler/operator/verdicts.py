"""What the monotonicity rules can conclude. Each value is the text that `explain` shows for it."""

from enum import Enum, StrEnum


class Verdict(StrEnum):
    """Whether an operator is monotone, from the strongest answer to the weakest."""

    PROVED = "proved"
    DECLARED = "declared"
    UNVERIFIED = "unverified"
    REFUTED = "refuted"


class Role(StrEnum):
    """Where a term goes in the split: A1 or A2."""

    COCOERCIVE = "cocoercive"
    MONOTONE = "monotone"


class Proof(Enum):
    """A rule that proves a whole piece of the operator monotone."""

    CONVEX = "the gradient of a convex function"
    CONVEX_CONCAVE = "the field of a convex-concave function"
