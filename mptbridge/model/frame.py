"""The change of coordinates that maps the domain's bounding box onto [-1, 1]^n, and the tolerances of rows in it."""

from dataclasses import dataclass

import numpy as np

from mptbridge.arrays import Floats, Mask, apply, dot, lengths
from mptbridge.errors import InputError, name_regions
from mptbridge.geometry.batch_lp import inscribed_balls, maximise
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, FLAT
from mptbridge.model.parts import Costs

NO_INTERIOR = "No region has an interior. Check the regions, and any bounds, input limits or safe set."
_FAR = 1e9  # in units of a typical distance to a facet
EVALUATOR = 1e-8  # MPT's `abs_tol`: its evaluator accepts a state that violates a row by this much
_SOLVER = 1e-9  # the error that a parametric solver leaves in an offset, for its size
_DOUBLE, _SINGLE = 2e-13, 5e-7  # of the terms in a row: a thousand roundings, and a few
_WIDEST = 2e-8  # of the domain's half-width, so that small units hide nothing
CRACKS = 10  # times a row's tolerance may close a crack: MPT itself drops regions thinner than 1e-7


@dataclass(frozen=True, eq=False)
class Frame:
    """`x = centre + scale * z`, where x is the user's state and z the scaled one."""

    centre: Floats
    scale: Floats

    def rounded(self) -> "Frame":
        """A frame up to twice as wide, whose scales are powers of two and whose centre has few digits."""
        scale = 2.0 ** np.ceil(np.log2(self.scale) - 1e-6)
        return Frame(np.round(self.centre / scale * 256) / 256 * scale, scale)

    def points_in(self, x: Floats) -> Floats:
        return (x - self.centre) / self.scale

    def points_out(self, z: Floats) -> Floats:
        return self.centre + self.scale * z

    def polytopes_in(self, polytopes: Polytopes) -> Polytopes:
        """With unit normals, and without rounding residue."""
        return self.every_row_in(without_residue(polytopes))

    def every_row_in(self, polytopes: Polytopes) -> Polytopes:
        """With unit normals. Every row counts, however small."""
        return self.rows_in(polytopes).normalise()

    def rows_in(self, polytopes: Polytopes) -> Polytopes:
        """Each row keeps its units."""
        A, b = polytopes.A, polytopes.b
        return Polytopes(np.c_[A * self.scale, b - A @ self.centre], polytopes.rows)

    def polytopes_out(self, polytopes: Polytopes) -> Polytopes:
        A = polytopes.A / self.scale
        return Polytopes(np.c_[A, polytopes.b + A @ self.centre], polytopes.rows).normalise()

    def laws_in(self, A: Floats, a: Floats, *, sampled: bool) -> tuple[Floats, Floats]:
        """The dynamics `A x + a`, with A (..., n, n), for z."""
        moved = A - np.eye(len(self.scale)) * sampled
        return A * (self.scale / self.scale[:, None]), (moved @ self.centre + a) / self.scale

    def costs_in(self, costs: Costs) -> Costs:
        H = (costs.H + costs.H.transpose(0, 2, 1)) / 2
        slope = apply(H, self.centre)
        offset = dot(slope + costs.F, self.centre) + costs.g
        return Costs(H * np.outer(self.scale, self.scale), (2 * slope + costs.F) * self.scale, offset)


def fit_frame(regions: Polytopes) -> Frame:
    """The frame of the regions that have an interior. Raises `InputError` if none has, or one is unbounded."""
    frame = rough_frame(regions)
    reach = _FAR
    # The first pass finds the order of magnitude; the second measures in well-scaled coordinates.
    for _ in range(2):
        scaled = frame.polytopes_in(regions)
        solid = inscribed_balls(scaled, box=reach)[1] > FLAT / (1e3 if reach == _FAR else 1)
        if not solid.any():
            raise InputError(NO_INTERIOR)
        lower, upper = _boxes(scaled.take(solid), reach)
        if (endless := np.maximum(-lower, upper).max(axis=1) > _FAR / 10).any():
            raise InputError(
                f"The domain is unbounded in {name_regions(np.flatnonzero(solid)[endless])}. Give state bounds: "
                "--lower and --upper (lower= and upper= in Python, 'Lower' and 'Upper' in MATLAB)."
            )
        low, high = frame.points_out(lower.min(axis=0)), frame.points_out(upper.max(axis=0))
        frame, reach = Frame((low + high) / 2, (high - low) / 2), BOX
    return frame


def _boxes(members: Polytopes, reach: float) -> tuple[Floats, Floats]:
    """Bounding boxes within `|z| <= reach`.

    On a sliver with a row along an axis, the simplex method can cycle and stop at a point outside the sliver. Such
    an LP is solved again with its objective tilted a little, which ends the tie.
    """
    r, n = len(members), members.dimension
    axes, member = np.tile(np.r_[-np.eye(n), np.eye(n)], (r, 1)), np.arange(r).repeat(2 * n)
    ends, points = maximise(members, axes, member, box=reach)[:2]
    for tilt in (1e-10, 1e-8, 1e-6):
        failed = (ends > reach / 10) & ~(members.excess_in(points, member) <= FLAT * (1 + ends))
        tilted = axes[failed] + tilt * np.cos(np.arange(1, n + 1) ** 2.0)
        points[failed] = maximise(members, tilted, member[failed], box=reach).point
        ends[failed] = dot(axes[failed], points[failed])
    return -ends.reshape(r, 2, n)[:, 0], ends.reshape(r, 2, n)[:, 1]


def rough_frame(regions: Polytopes) -> Frame:
    """Scales that follow the units: the typical distance along each axis to the facets that face it."""
    n = regions.dimension
    H = np.abs(regions.H[np.isfinite(regions.b) & (regions.b != 0)])
    H, scale = H[H[:, :n].any(axis=1)], np.ones(n)
    orders = np.log10(H[:, n]) - np.log10(H[:, :n].max(axis=1))
    facing = H[:, :n] > 1e-13 * H[:, :n].max(axis=1, keepdims=True)
    # A cone's offsets are rounding, and so is the normal of a saturated law's limit. Neither tells the size.
    # Of the rows that face one axis, those nearest to a distance of 1 are taken for real.
    near = np.zeros(len(H), dtype=bool)
    for rows in facing.T[facing.any(axis=0)]:
        near |= rows & (orders < orders[rows][np.abs(orders[rows]).argmin()] + 13)
    real = near & (orders > orders[near].max(initial=-np.inf) - 14)
    for axis in range(n):
        if (rows := real & facing[:, axis]).any():
            scale[axis] = np.median(H[rows, n] / H[rows, axis])
    return Frame(np.zeros(n), scale)


def without_residue(polytopes: Polytopes) -> Polytopes:
    """Make rows that are rounding residue of `0 x <= 0` read exactly that; normalised, they would cut."""
    return Polytopes(np.where(is_residue(polytopes)[:, None], 0, polytopes.H), polytopes.rows)


def is_residue(polytopes: Polytopes) -> Mask:
    """The rows whose every entry is below the rounding of that column in the other rows of their member.

    Judged column by column, this does not depend on the domain's size. A row that MPT's evaluator would notice is
    never residue, however large the others are.
    """
    if not len(polytopes):
        return np.zeros(0, dtype=bool)
    size = np.abs(np.where(np.isfinite(polytopes.b)[:, None], polytopes.H, 0))
    typical = np.maximum.reduceat(size, polytopes.starts)[polytopes.owner]
    # A far bound says nothing about the rounding in an offset.
    typical[:, -1] = np.minimum(typical[:, -1], typical[:, :-1].max(axis=1))
    share = np.where(polytopes.A.any(axis=1), 1e-15, 1e-12)[:, None]
    return np.asarray((size <= np.minimum(share * typical, EVALUATOR)).all(axis=1) & np.isfinite(polytopes.b))


def frame_if_bounded(regions: Polytopes) -> Frame | None:
    """None for an unbounded or empty domain, which is reported later, once any state bounds are known."""
    try:
        return fit_frame(regions)
    except InputError:
        return None


def value_ranges(regions: Polytopes, maps: Floats, frame: Frame | None = None) -> Floats:
    """(r, k, 2): the least and the greatest `maps[i, j] @ [x; 1]` over region i. Infinite where none is found.

    A `frame` that is given must be about as wide as the regions.
    """
    frame = frame or frame_if_bounded(regions)
    frame, reach = (frame, BOX) if frame else (rough_frame(regions), 1e4)
    slopes, offsets = maps[..., :-1] * frame.scale, maps[..., :-1] @ frame.centre + maps[..., -1]
    sizes, signs = lengths(slopes)[..., None], np.array([-1.0, 1.0])
    directions = signs[:, None] * (slopes / np.where(sizes > 0, sizes, 1))[:, :, None]
    programs = frame.polytopes_in(regions), directions.reshape(-1, regions.dimension)
    member = np.arange(len(regions)).repeat(2 * maps.shape[1])
    # An LP's value is concave in the size of its box, so one that a larger box does not raise is final.
    near, far = (
        maximise(*programs, member, box=box).value.reshape(*offsets.shape, 2) for box in (reach, 2 * reach)
    )
    furthest = np.where(np.isfinite(near) & (far <= near + FLAT), near, np.inf)
    return np.asarray(offsets[..., None] + signs * sizes * np.where(sizes > 0, furthest, 0))


def precision_of(values: Floats) -> float:
    """That of single precision if all values fit it and some use its last bits, as round numbers do not.

    Large counts use those bits too, and are exact. So a multiple of 1/256 is no sign of rounding.
    """
    values = values[np.isfinite(values)]
    mantissas, rounded = np.frexp(values)[0], values % 2.0**-8 != 0
    single = not (np.ldexp(mantissas, 24) % 1).any() and (np.ldexp(mantissas[rounded], 20) % 1).any()
    return _SINGLE if single else _DOUBLE


def row_tolerances(polytopes: Polytopes, frame: Frame, precision: float) -> Floats:
    """How far beyond each of the user's rows a state still counts as inside. docs/proofs.md gives the reasons.

    Each is a distance in the frame's coordinates, and 0 for a row without a normal.
    """
    A, b = np.abs(polytopes.A), np.abs(np.where(np.isfinite(polytopes.b), polytopes.b, 0))
    # On the row's own plane, the largest term is at most the sum of the others.
    terms = np.sort(A * (np.abs(frame.centre) + frame.scale), axis=1)
    size = 2 * (b + terms[:, :-1].sum(axis=1))
    stored = EVALUATOR * np.minimum(1, 10 * lengths(A)) + _SOLVER * b + precision * size
    width = lengths(A * frame.scale)
    return np.asarray(np.minimum(stored / np.where(width > 0, width, np.inf), max(_WIDEST, 4 * precision)))


def has_thickness(scaled: Polytopes, tolerances: Floats) -> Mask:
    """Whether each member holds a state that satisfies every row by a twentieth of its tolerance."""
    return inscribed_balls(scaled.inflate(-tolerances / 20), floor=0.0)[1] > 0
