"""What is uncertain in a loop, as the user or a model states it. Every quantity may change at every step."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import comb
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, dot, lengths
from mptbridge.clock import OutOfTime, remaining, tick
from mptbridge.errors import InputError, counted
from mptbridge.geometry.batch_lp import bounding_boxes, inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.frame import Frame, rough_frame

_FAR = 1e7  # in typical distances to a facet
_THICKNESS = 1e-8  # that a flat set is given, as a share of its extent
_FEW_VERTICES = 1000  # up to which those of w are listed, and not only those of E w
_MOST_VERTICES = 500_000  # up to which those of w are still listed if E w has too many facets
_MOST_FACETS = 4000  # of E w. Each costs an LP


class Range(NamedTuple):
    """An uncertain quantity that has a range for each state or for each input."""

    subject: str  # in a message
    signal: str  # 'x' or 'u'
    stem: str  # of the variables that hold its ends in a file
    unit: str = ""  # '%' for a relative error


# By the name of the option, which is also that of the field of `Uncertainty`.
RANGES = {
    "input_disturbance": Range("An input disturbance", "u", "input_dist"),
    "noise": Range("Noise", "x", "noise"),
    "gain_error": Range("A gain error", "u", "gain_error", "%"),
}
ON_INPUT = tuple(name for name, kind in RANGES.items() if kind.signal == "u")
_SUBJECTS = {"disturbances": "A disturbance", "plants": "A plant given by vertices"}


@dataclass(frozen=True, eq=False)
class Disturbance:
    """`E w` is added to the dynamics, for any w in the box `ends` or, if they are given, in the hull of `vertices`."""

    E: Floats  # (n, q)
    ends: Floats  # (q, 2)
    vertices: Floats | None = None  # (k, q)

    @staticmethod
    def in_hull(E: Floats, vertices: Floats) -> "Disturbance":
        return Disturbance(E, np.column_stack([vertices.min(axis=0), vertices.max(axis=0)]), vertices)

    def __bool__(self) -> bool:
        return bool(self.summands())

    def summands(self) -> list[Floats]:
        """Lists of points (k, n) whose hulls add up to the set of all `E w`."""
        segments = [np.outer(ends, column) for ends, column in zip(self.ends, self.E.T, strict=True)]
        parts = segments if self.vertices is None else [self.vertices @ self.E.T]
        return [points for points in parts if points.any()]

    def scaled(self, factor: float) -> "Disturbance":
        vertices = None if self.vertices is None else factor * self.vertices
        return Disturbance(self.E, factor * self.ends, vertices)

    def describe(self) -> str:
        on_states = np.array_equal(self.E, np.eye(*self.E.shape))
        what, ranges = "disturbance" + " E w" * (not on_states), _ranges(self.ends, "x" if on_states else "w")
        if self.vertices is None:
            return f"{what} {ranges}" if on_states else f"{what} with {ranges}"
        return f"{what} in a polytope of {len(self.vertices)} vertices that spans {ranges}"


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """For a system of n states and m inputs. The plant receives `(1 + gain error) u + input disturbance`."""

    disturbances: tuple[Disturbance, ...] = ()  # all are added
    input_disturbance: Floats | None = None  # (m, 2)
    noise: Floats | None = None  # (n, 2): the law sees x + v
    gain_error: Floats | None = None  # (m, 2)
    plants: Floats | None = None  # (P, k, k + m): the vertices `[A B]`, on the k states that are the plant's

    def __post_init__(self) -> None:
        """What is zero is absent."""
        object.__setattr__(self, "disturbances", tuple(filter(None, self.disturbances)))
        for name in RANGES:
            if not np.any(getattr(self, name)):
                object.__setattr__(self, name, None)

    def __bool__(self) -> bool:
        return bool(self.arrays())

    @property
    def ranges(self) -> dict[str, Floats]:
        """The ends of those of `RANGES` that are present."""
        return {name: ends for name in RANGES if (ends := getattr(self, name)) is not None}

    @property
    def on_input(self) -> bool:
        """Whether the plant's input may differ from what the law asks for."""
        return bool(self.first_of(*ON_INPUT))

    def first_of(self, *names: str) -> str:
        """The first of these fields that is present, as the subject of a message; or else nothing."""
        for name in names:
            if (value := getattr(self, name)) is not None and len(value):
                return _SUBJECTS.get(name) or RANGES[name].subject
        return ""

    def arrays(self) -> list[Floats]:
        parts = [part for each in self.disturbances for part in (each.E, each.ends, each.vertices)]
        return [part for part in (*parts, *self.ranges.values(), self.plants) if part is not None]

    def on_states(self, states: int) -> "Uncertainty":
        """For a loop with further states, after the others, which nothing disturbs."""

        def padded(rows: Floats) -> Floats:
            return np.pad(rows, [(0, states - len(rows)), (0, 0)])

        disturbances = tuple(replace(each, E=padded(each.E)) for each in self.disturbances)
        noise = None if self.noise is None else padded(self.noise)
        return replace(self, disturbances=disturbances, noise=noise)

    def plus(self, other: "Uncertainty") -> "Uncertainty":
        """Both at once: ranges add."""
        if self.plants is not None and other.plants is not None:
            raise InputError(
                "The model has plant vertices of its own. Leave yours out, or the model's uncertainty with "
                "--ignore-uncertainty (ignore_uncertainty= in Python)."
            )
        sums = {name: self.ranges.get(name, 0) + ends for name, ends in other.ranges.items()}
        plants = other.plants if self.plants is None else self.plants
        return Uncertainty(self.disturbances + other.disturbances, plants=plants, **(self.ranges | sums))

    def scaled(self, factor: float, nominal_plant: Floats) -> "Uncertainty":
        """Every range times `factor`, and the plant's vertices `factor` times as far from `nominal_plant`."""
        if factor in (0, 1):
            return self if factor else Uncertainty()
        ranges = {name: factor * ends for name, ends in self.ranges.items()}
        plants = None if self.plants is None else nominal_plant + factor * (self.plants - nominal_plant)
        return Uncertainty(tuple(each.scaled(factor) for each in self.disturbances), plants=plants, **ranges)

    def same_as(self, other: "Uncertainty") -> bool:
        mine, theirs = self.arrays(), other.arrays()
        return list(self.names()) == list(other.names()) and all(map(np.array_equal, mine, theirs))

    def names(self) -> Iterator[str]:
        yield from (each.describe() for each in self.disturbances)
        for name, ends in self.ranges.items():
            _, signal, _, unit = RANGES[name]
            yield f"{name.replace('_', ' ')} {_ranges(100 * ends if unit else ends, signal, unit)}"
        if self.plants is not None:
            yield f"any plant in the hull of {counted(len(self.plants), 'pair')} (A, B)"


def mean_of(vertices: Floats) -> Floats:
    """Along the first axis. Entries that all vertices share stay exact."""
    return np.asarray(vertices[0] + (vertices - vertices[0]).mean(axis=0))


def _ranges(ends: Floats, signal: str, unit: str = "") -> str:
    """Such as '+-0.1 on x1, x2 and 0 to 0.5 on x3'."""
    entries: dict[str, list[str]] = {}
    for index in np.flatnonzero(ends.any(axis=1)):
        residue = np.abs(ends[index]) < 1e-12 * np.abs(ends[index]).max()
        low, high = (f"{end + 0:.6g}{unit}" for end in np.where(residue, 0, ends[index]))
        text = f"+-{high}" if low == f"-{high}" else low if low == high else f"{low} to {high}"
        entries.setdefault(text, []).append(f"{signal}{index + 1}")
    return " and ".join(f"{text} on {', '.join(names)}" for text, names in entries.items())


def disturbance_within(name: str, E: Floats, H: Floats) -> Disturbance:
    """`E w` for all w with `H[:, :-1] w <= H[:, -1]`: a box if that is one, and else by the vertices of w or E w.

    The set may be flat, and need not hold 0.
    """
    if np.isnan(H).any() or np.isinf(H[:, :-1]).any():
        raise InputError(f"{name} has NaN or Inf. Give finite numbers.")
    H = H[H[:, -1] < np.inf]
    entries = np.count_nonzero(H[:, :-1], axis=1)
    ends = _axis_bounds(H[entries == 1])
    if (ends[:, 0] > ends[:, 1]).any() or (H[entries == 0, -1] < 0).any() or np.isneginf(H).any():
        raise _empty(name)
    # Entries with a single value keep it exactly, so that a state which nothing pushes stays so.
    free = ends[:, 0] < ends[:, 1]
    rows = np.c_[H[:, :-1][:, free], H[:, -1] - H[:, :-1][:, ~free] @ ends[~free, 0]]
    entries, was_slanted = np.count_nonzero(rows[:, :-1], axis=1), entries > 1
    if (rows[was_slanted & (entries == 0), -1] < -1e-12 * np.abs(H[was_slanted & (entries == 0), -1])).any():
        raise _empty(name)
    if not (was_slanted & (entries > 0)).any():
        if not np.isfinite(ends).all():
            raise _unbounded(name)
        return Disturbance(E, ends)
    polytope = Polytopes.of([rows[entries > 0]], int(free.sum()))
    try:
        if polytope.dimension > np.linalg.matrix_rank(E) and _most_vertices(polytope) > _FEW_VERTICES:
            if (pushes := _vertices_of_image(name, polytope, E[:, free])) is not None:
                return Disturbance.in_hull(np.eye(len(E)), pushes + E[:, ~free] @ ends[~free, 0])
            if _most_vertices(polytope) > _MOST_VERTICES:
                raise _too_complex(name, f"with {_MOST_FACETS:,} LPs")
        corners = _vertices(name, polytope)
    except OutOfTime:
        raise _too_complex(name, "within the time limit") from None
    except MemoryError:
        raise _too_complex(name, "in memory") from None
    vertices = np.tile(ends[:, 0], (len(corners), 1))
    vertices[:, free] = corners.clip(*ends[free].T)
    return Disturbance.in_hull(E, np.unique(vertices, axis=0))


def _axis_bounds(H: Floats) -> Floats:
    """(q, 2), from rows with one entry each."""
    A = H[:, :-1]
    bounds = H[:, -1:] / np.where(A == 0, 1, A)
    lower = bounds.max(axis=0, where=A < 0, initial=-np.inf)
    upper = bounds.min(axis=0, where=A > 0, initial=np.inf)
    return np.column_stack([lower, upper])


def _vertices(name: str, polytope: Polytopes) -> Floats:
    from mptbridge.geometry.vertices import vertices_of

    frame = _first_frame(polytope)
    scaled = frame.every_row_in(polytope)
    if inscribed_balls(scaled, box=_FAR)[1][0] < -_THICKNESS / 10:
        raise _empty(name)
    lower, upper = (corner[0] for corner in bounding_boxes(scaled.inflate(_THICKNESS), _FAR))
    if np.abs([lower, upper]).max() > _FAR / 10:
        raise _unbounded(name)
    frame = Frame(frame.points_out((lower + upper) / 2), frame.scale * np.maximum((upper - lower) / 2, 1e-3))
    scaled = frame.every_row_in(polytope)
    centres, radii = inscribed_balls(scaled)
    thickened = scaled.inflate(max(0.0, _THICKNESS - radii[0]))
    return frame.points_out(vertices_of(thickened.H, centres[0]))


def _most_vertices(polytope: Polytopes) -> float:
    """McMullen's upper bound. It is infinite where the kernel's LPs cannot take the dimension."""
    q, m = polytope.dimension, max(len(polytope.H), polytope.dimension + 1)
    return comb(m - (q + 1) // 2, q // 2) + comb(m - q // 2 - 1, (q - 1) // 2) if q < 40 else np.inf


def _vertices_of_image(name: str, polytope: Polytopes, E: Floats) -> Floats | None:
    """The vertices (k, n) of {E w : w in the polytope}, or None if that set has too many facets."""
    frame, axes = _first_frame(polytope), np.eye(polytope.dimension)
    extremes, _ = _maximise(name, frame.every_row_in(polytope), np.r_[axes, -axes], _FAR)
    if np.abs(extremes).max() > _FAR / 10:
        raise _unbounded(name)
    middle, half = (extremes.max(axis=0) + extremes.min(axis=0)) / 2, np.ptp(extremes, axis=0) / 2
    frame = Frame(frame.points_out(middle), frame.scale * np.maximum(half, 1e-3))
    scaled, image = frame.every_row_in(polytope), E * frame.scale
    image /= np.where(image.any(axis=1), lengths(image), 1)[:, None]  # so that no state's unit matters
    points = _spanning_points(image, lambda directions: _maximise(name, scaled, directions, 2.0))
    return None if points is None else frame.points_out(points) @ E.T


def _spanning_points(image: Floats, maximise: Callable[[Floats], tuple[Floats, Floats]]) -> Floats | None:
    """Points w whose images `image @ w` have the same hull as those of the whole set, to within 1e-6 of its size.

    This is Lassez's convex hull method: seek a point beyond each facet of the hull so far, until there is none. The
    LPs' bounds then show how far the set can reach beyond the hull, and the hull is enlarged by that much.
    """
    from scipy.linalg import null_space

    from mptbridge.geometry.qhull import convex_hull

    # First a simplex, in as many dimensions as the image has.
    n = len(image)
    points, flat = maximise(np.zeros((1, image.shape[1])))[0], np.zeros((0, n))
    while len(points) - 1 + len(flat) < n:
        across = null_space(np.r_[flat, (points[1:] - points[0]) @ image.T], rcond=0)[:, 0]
        both = np.array([across, -across]) @ image
        ends, bounds = maximise(both)
        if bounds.sum() < 1e-11:
            flat = np.r_[flat, [across]]
        else:
            points = np.r_[points, ends[[dot(both, ends - points[0]).argmax()]]]
    if len(points) == 1:
        return points

    # In the coordinates `(w - centre) @ axes.T`, even a thin simplex is round.
    centre, axes = points.mean(axis=0), np.linalg.pinv(image @ (points[1:] - points[0]).T) @ image
    reach: dict[bytes, float] = {}  # how far the set goes along each normal that has been tried
    while True:
        places = (points - centre) @ axes.T
        if len(axes) == 1:
            corners, facets = np.array([places.argmax(), places.argmin()]), np.array([[1.0, 0], [-1, 0]])
        else:
            corners, facets, _ = convex_hull(places)
        normals = np.unique(facets[:, :-1].round(12) + 0, axis=0)
        heights = (places @ normals.T).max(axis=0)
        new = np.array([normal.tobytes() not in reach for normal in normals])
        if not new.any():
            growth = max(1, *([reach[normal.tobytes()] for normal in normals] / heights)) + 1e-11
            return centre + growth * (points[np.unique(corners)] - centre) if growth < 1 + 1e-6 else None
        if len(reach) + new.sum() > _MOST_FACETS:
            return None
        directions = normals[new] @ axes
        found, bounds = maximise(directions)
        reach |= zip(map(np.ndarray.tobytes, normals[new]), bounds - directions @ centre, strict=True)
        beyond = dot(directions, found - centre) > heights[new] * (1 + 1e-9)
        points = np.r_[points[np.unique(corners)], found[beyond]]


def _maximise(name: str, polytope: Polytopes, directions: Floats, box: float) -> tuple[Floats, Floats]:
    """For each direction c, a w that maximises c w over {A w <= b, |w| <= box}, and a bound on that maximum.

    The bound is `y b + box |c - y A|_1` for the solver's multipliers y >= 0, so it holds however inexact they are.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    points, multipliers, size = [], [], lengths(directions).clip(1e-300)[:, None]
    # Many directions make one LP, since a call costs more than a small solution.
    for block in np.array_split(directions / size, min(len(size), 1 + len(size) * polytope.H.size // 50_000)):
        tick()
        A, b = sparse.kron(sparse.eye(len(block)), polytope.A, "csc"), np.tile(polytope.b, len(block))
        options = {"time_limit": max(remaining(), 0.01)}
        solution = linprog(-block.ravel(), A, b, bounds=(-box, box), method="highs-ds", options=options)
        tick()
        if not solution.success:
            raise _empty(name) if solution.status == 2 else _too_complex(name, "accurately")
        points.append(solution.x.reshape(block.shape))
        multipliers.append(-solution.ineqlin.marginals.reshape(len(block), -1))
    y = np.concatenate(multipliers).clip(0) * size
    return np.concatenate(points), y @ polytope.b + box * np.abs(directions - y @ polytope.A).sum(axis=1)


def _first_frame(polytope: Polytopes) -> Frame:
    """An entry that only rows through 0 involve takes its scale from the other entries of those rows."""
    frame, A = rough_frame(polytope), np.abs(polytope.A)
    known = A[polytope.b != 0].any(axis=0)
    for axis in np.tile(np.flatnonzero(~known), polytope.dimension):
        others = A[:, known] @ frame.scale[known]
        if not known[axis] and (linking := (A[:, axis] > 0) & (others > 0)).any():
            frame.scale[axis], known[axis] = np.median(others[linking] / A[linking, axis]), True
    return frame


def _empty(name: str) -> InputError:
    return InputError(f"{name} is empty. Give a set that holds at least one value.")


def _too_complex(name: str, how: str) -> InputError:
    return InputError(
        f"{name} has more vertices than can be listed {how}. Give a box around it, as ranges (dist_lb and dist_ub "
        "in a file), which may have any number of entries; or a set with fewer rows."
    )


def _unbounded(name: str) -> InputError:
    return InputError(f"{name} is unbounded. Bound each of its entries from both sides.")
