"""What the checker says."""

from dataclasses import KW_ONLY, dataclass

from mptbridge.arrays import Floats, Ints

ALL_TIME, ONE_STEP = "all time", "one step"


@dataclass(frozen=True)
class Verdict:
    """True if the certificate holds. `reason` says where it fails, or that a counterexample is unconfirmed.

    `margin` (continuous time) is the Euclidean size of a disturbance of the derivative that the set tolerates.
    `overshoot` bounds how far any trajectory ever gets beyond a facet of the set or beyond a limit, in the user's
    units; in continuous time it is None unless a limit is passed. `residual` (discrete time) is the distance beyond
    the set as a share of the domain's half-width. `crack` is how far a region had to be extended for the regions to
    hold the set. `guarantee` is 'all time', or 'one step' for an older result.
    """

    holds: bool
    reason: str = ""
    margin: float | None = None
    residual: float | None = None
    guarantee: str | None = None
    overshoot: float | None = None
    crack: float | None = None

    def __bool__(self) -> bool:
        return self.holds


@dataclass(eq=False)
class Refuted(Exception):
    """A step of the checker fails. All but the `reason` are hints for a search."""

    reason: str
    _: KW_ONLY
    pieces: Ints | None = None  # that are at fault
    outside: Floats | None = None  # measured states that lie outside the domain
    first: "Refuted | None" = None  # the failure of the first attempt, if this is another

    def __str__(self) -> str:
        return self.reason


@dataclass(eq=False, kw_only=True)
class LawFails(Refuted):
    """The laws of these `areas` fail near these scaled states. Perhaps they are beaten on cost there."""

    areas: Ints
    witnesses: Floats
    faces: Floats | None = None  # rows that touch the set where shaving it should help
    walls: tuple[int, ...] = ()  # rows of the areas at which splitting more finely should help


@dataclass(eq=False, kw_only=True)
class Drifts(LawFails):
    """One step takes no state further outside than `residual`, but the errors of many steps may add up."""

    residual: float
    explained: float  # the overshoot that closed cracks account for, in scaled coordinates
    states: Floats  # the witnesses, in the user's coordinates
