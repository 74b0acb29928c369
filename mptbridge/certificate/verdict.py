"""What the checker says."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Verdict:
    """True if the certificate holds; else `reason` says where it fails.

    `margin` (continuous time) is the Euclidean size of a disturbance of the derivative that the set tolerates.
    `residual` (discrete time) bounds how far an image lies outside the set, as a share of the domain's
    half-width.
    """

    holds: bool
    reason: str = ""
    margin: float | None = None
    residual: float | None = None

    def __bool__(self) -> bool:
        return self.holds


class Refuted(Exception):
    """A step of the checker fails. The message is the verdict's reason."""
