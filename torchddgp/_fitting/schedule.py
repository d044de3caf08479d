"""The stages of a fit: each a cheap approximation of the loss, and closer than the one before."""

from dataclasses import dataclass
from typing import NamedTuple

# Up to here, the last stage is the exact likelihood. The default model is calibrated afterwards, and needs it less.
EXACTLY_FITTED_ROWS = 2600
EXACTLY_FITTED_DEFAULT_ROWS = 1000
SPARE_ROWS = 8000
MOST_SPARE = 3.0
# Nothing follows the last stage of a user's own kernel, so it is closer and has more terms.
OWN_KERNEL_SPARE = 2.0
OWN_KERNEL_TERMS = 3


@dataclass(frozen=True)
class Stage:
    terms: int
    evaluations: int = 0
    neighbors: int = 0
    rank: int = 0
    head: int = 0  # Rows treated exactly. Lying far apart, they tell about the long range.
    early: bool = False
    moves_landmarks: bool = False


class Schedule(NamedTuple):
    start: Stage  # Only for comparing starting values.
    first: Stage
    second: Stage
    last: Stage


LOW_RANK = Schedule(Stage(2000), Stage(4000, 20, early=True), Stage(12000, 20, early=True), Stage(2**16, 30))

WITH_NEIGHBORS = Schedule(
    Stage(500, neighbors=15, head=64),
    Stage(800, 16, neighbors=15, head=128, early=True),
    Stage(2400, 10, neighbors=15, rank=0, head=160, early=True),
    Stage(5000, 6, neighbors=11, rank=32, head=256),
)


def schedule_for(rows: int, neighbors: int, exact: bool, default: bool, effort: float) -> Schedule:
    """For a sample of `rows`, and a model with `neighbors` that may be the `exact` GP."""
    if not neighbors:
        return LOW_RANK
    if exact and rows <= (EXACTLY_FITTED_DEFAULT_ROWS if default else EXACTLY_FITTED_ROWS) * effort ** (1 / 3):
        return WITH_NEIGHBORS._replace(last=Stage(rows, 20, neighbors=rows, rank=1, head=rows))
    # With few rows, the same work buys a closer approximation. Each size takes its own power of what is spare.
    last = WITH_NEIGHBORS.last
    spare = min(MOST_SPARE, max(1.0, SPARE_ROWS / rows)) * effort**0.25 * (1 if default else OWN_KERNEL_SPARE)
    sizes = (last.evaluations * spare**0.5, last.neighbors * spare**0.5, last.rank * spare**0.7, last.head * spare)
    evaluations, neighbors, rank, head = map(round, sizes)
    return WITH_NEIGHBORS._replace(
        last=Stage(last.terms * (1 if default else OWN_KERNEL_TERMS), evaluations, neighbors, rank, head)
    )
