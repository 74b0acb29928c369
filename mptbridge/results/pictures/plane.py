"""The picture of two states: partition, set, field and trajectories."""

from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import PathPatch

from mptbridge.arrays import Floats, lengths
from mptbridge.results.pictures import style
from mptbridge.results.pictures.scene import Scene
from mptbridge.results.pictures.slices import Slice, outline_of, union_of
from mptbridge.simulation.accurate import Simulator, Trajectory

_ARROWS = 21  # along each axis
_MANY_REGIONS = 1500  # whose edges would hide the set, and swell a vector file
_PATHS_EACH = 5  # inside the set, and outside
_PATH_LENGTH = 8.0  # in half-widths of the domain


def draw_plane(ax: Axes, scene: Scene, plane: Slice, *, field: bool, samples: bool) -> bool:
    """False, with nothing drawn, if the slice misses the domain."""
    regions = plane.polygons(scene.partition.cells)
    if not len(regions):
        return False
    domain, invariant = union_of(regions), plane.shape(scene.pieces)
    outline = outline_of(domain, plane)
    ax.add_patch(PathPatch(outline, fc=style.DOMAIN_FILL, ec="none", zorder=0.6))
    ax.add_patch(PathPatch(outline, fc="none", ec=style.DOMAIN_EDGE, lw=0.9, zorder=1.2, label="domain"))
    if not invariant.is_empty:
        shape = outline_of(invariant, plane)
        ax.add_patch(
            PathPatch(shape, fc=style.SET_FILL, ec=style.SET_EDGE, zorder=0.8, label="invariant set")
        )
        ax.add_patch(PathPatch(shape, fc="none", ec=style.SET_EDGE, lw=1.7, zorder=1.4))
    elif scene.certified:
        ax.plot([], [], " ", label="(the slice misses the set)")
    corners, owner = shapely.get_coordinates(regions, return_index=True)
    edges = np.split(plane.points_out(corners), np.flatnonzero(np.diff(owner)) + 1)
    many = len(edges) > _MANY_REGIONS
    width = 0.5 if len(edges) < 150 and field else 0.12 if many else 0.3
    lines = LineCollection(edges, colors=style.PARTITION, linewidths=width, zorder=1, label="regions")
    lines.set_rasterized(many)
    ax.add_collection(lines)
    box = np.reshape(domain.bounds, (2, 2))
    if field:
        _draw_field(ax, scene, plane, box)
    # A trajectory does not stay in a slice, and its projection would seem to leave the set.
    if samples and not plane.hidden:
        _draw_samples(ax, scene.tracer, plane, domain, invariant)
    low, high = plane.points_out(box)
    low, high = low - 0.03 * (high - low), high + 0.03 * (high - low)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return True


def draw_path(ax: Axes, path: Trajectory, shown: list[int], *, dots: bool, **line: Any) -> None:
    """A ring marks the start, and a cross the state that has left."""
    x, y = path.x[:, shown].T
    ax.plot(x, y, lw=1.2, marker="." if dots and len(x) < 150 else "", ms=3.5, **line)
    ax.plot(x[0], y[0], "o", ms=4.5, mfc="white", color=line["color"], zorder=3)
    if path.outcome == "leaves":
        ax.plot(x[-1], y[-1], "x", ms=6, mew=1.5, color=line["color"], zorder=3)


def _grid(box: Floats, count: int) -> Floats:
    shares = (np.arange(count) + 0.5) / count
    return np.asarray(box[0] + (box[1] - box[0]) * np.stack(np.meshgrid(shares, shares), -1).reshape(-1, 2))


def _draw_field(ax: Axes, scene: Scene, plane: Slice, box: Floats) -> None:
    points, discrete = _grid(box, _ARROWS), scene.discrete
    inside, moves = scene.moves(plane.lift(points))
    points, moves = points[inside], moves[:, plane.shown]
    sizes = lengths(moves / (box[1] - box[0])) * _ARROWS  # in spacings of the grid
    if not sizes.any():
        return
    if discrete:
        factor = float(f"{1 / np.percentile(sizes[sizes > 0], 80):.1g}")
        factor = 1 if 0.6 <= factor <= 2 else factor
        moves, label = moves * factor, "one step" + f" \N{MULTIPLICATION SIGN} {factor:g}" * (factor != 1)
    else:
        moves, label = 0.6 * moves / np.maximum(sizes, 1e-9 * sizes.max())[:, None], "direction of flow"
    ax.quiver(
        *plane.points_out(points).T,
        *(moves * plane.frame.scale[plane.shown]).T,
        angles="xy",
        scale_units="xy",
        scale=1,
        pivot="tail" if discrete else "middle",
        color=style.FIELD,
        alpha=0.75,
        width=0.0022,
        headwidth=4.5,
        zorder=1.6,
    )
    label += ", projected" * bool(plane.hidden)
    ax.plot([], [], ls="", marker=r"$\rightarrow$", ms=11, mew=0, color=style.FIELD, label=label)


def _draw_samples(ax: Axes, tracer: Simulator, plane: Slice, domain: Any, invariant: Any) -> None:
    grid = _grid(np.reshape(domain.bounds, (2, 2)), 60)
    discrete, labelled = tracer.problem.time == "discrete", set()
    for inside, area in ((True, invariant), (False, domain.difference(invariant))):
        # Starts keep clear of the edges, so that it is plain on which side they lie.
        choices = (grid[shapely.contains_xy(area.buffer(-gap), *grid.T)] for gap in (0.04, 0.005))
        for z in plane.lift(_spread(next((found for found in choices if len(found)), grid[:0]))):
            path = tracer.nominal_run(plane.frame.points_out(z), length=_PATH_LENGTH)
            kind = style.LEAVES if path.outcome == "leaves" else style.INSIDE if inside else style.STAYS
            color, dashes = style.PATHS[kind]
            label = None if kind in labelled else kind
            draw_path(ax, path, plane.shown, dots=discrete, color=color, ls=dashes, label=label)
            labelled.add(kind)


def _spread(points: Floats) -> Floats:
    """A few of the points, each the furthest from those before."""
    chosen: list[int] = []
    distances = lengths(points) + 4
    while len(chosen) < _PATHS_EACH and distances.max(initial=0) > 0.2:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, lengths(points - points[chosen[-1]]))
    return points[chosen]
