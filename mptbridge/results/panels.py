"""What one panel shows: the set with the dynamics, what is drawn over it, or the signals along a trajectory."""

from dataclasses import replace
from textwrap import fill
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.figure import SubFigure
from matplotlib.patches import PathPatch

from mptbridge.arrays import Floats, lengths
from mptbridge.geometry.batch_lp import bounding_boxes
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import CLEARANCE
from mptbridge.model.frame import Frame
from mptbridge.questions.answer import vector
from mptbridge.results.scene import STABLE, UNDECIDED, UNSTABLE, Labels, Scene
from mptbridge.results.slices import Slice, outline_of, union_of
from mptbridge.simulation.accurate import Simulator, Trajectory

SET_FILL, SET_EDGE = "#bfdcf0", "#1f6aa5"
DOMAIN_FILL, DOMAIN_EDGE, PARTITION = "#f6f4ef", "#4a4a4a", "#a9a9a9"
FIELD = "#66707a"
CHOSEN, INPUT = "#6a2c91", "#a0522d"
BOUNDS = "#8a5a00"
UNDEFINED: dict[str, Any] = {"fc": "none", "ec": "#d9b38c", "hatch": "///", "lw": 0, "zorder": 0.7}

# Each kind of sample trajectory, by its label. The dashes keep them apart without colour.
INSIDE, STAYS, LEAVES = "starts in the set", "starts outside, stays", "leaves the domain"
PATHS = {INSIDE: ("#0b3c6b", "-"), STAYS: ("#1b8a5a", "-."), LEAVES: ("#d1491f", "--")}

EQUILIBRIA: dict[str, dict[str, Any]] = {
    STABLE: {"marker": "D", "mfc": "black"},
    UNDECIDED: {"marker": "D", "mfc": "black", "fillstyle": "left", "mfcalt": "white"},
    UNSTABLE: {"marker": "D", "mfc": "white"},
}

_ARROWS = 21  # along each axis
_MANY_REGIONS = 1500  # whose edges would hide the set, and swell a vector file
_PATHS_EACH = 5  # inside the set, and outside
_PATH_LENGTH = 8.0  # in half-widths of the domain
# In half-widths of the domain: how far the view grows to show a set, and how far for one beyond that.
_WIDEST, _MARGIN = 5.0, 1.2
_WINDOW = 1.2 * _WIDEST  # in half-widths of the domain: where sets are clipped, out of view
_SPECK = 0.04  # the same: a smaller set is ringed, or it would not be seen
_NEAR = 1e-3  # the same: an equilibrium that is nearer to the slice counts as lying in it

# The label, edge, dashes and fill. Only a set within the certified one is filled, so that no other looks certified.
OTHER_SETS = {
    "nominal": ("set without uncertainty", SET_EDGE, ":", "none"),
    "final": ("final set", "#1d6b3c", "-", "#8fd0a5"),
    "initial": ("initial states", "#b0186b", "-.", "none"),
}

# What comes from a user or a file must not be read as TeX.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def name_axis(axis: Axis, labels: Labels, signal: int) -> None:
    if labels.given(signal):
        axis.set_label_text(labels.with_unit(signal), **AS_TEXT)
    else:
        symbol = labels.symbol(signal)
        axis.set_label_text(f"${symbol[0]}_{{{symbol[1:]}}}$", parse_math=True)


def fit_label(axis: Axis, width: int) -> None:
    """Break the label into lines, for a small panel."""
    lines = fill(axis.label.get_text(), width, max_lines=3, placeholder="\N{HORIZONTAL ELLIPSIS}")
    axis.label.set_text(lines)


def draw_plane(ax: Axes, scene: Scene, plane: Slice, *, field: bool, samples: bool) -> bool:
    """False, with nothing drawn, if the slice misses the domain."""
    regions = plane.polygons(scene.partition.cells)
    if not len(regions):
        return False
    domain, invariant = union_of(regions), plane.shape(scene.pieces)
    outline = outline_of(domain, plane)
    ax.add_patch(PathPatch(outline, fc=DOMAIN_FILL, ec="none", zorder=0.6))
    ax.add_patch(PathPatch(outline, fc="none", ec=DOMAIN_EDGE, lw=0.9, zorder=1.2, label="domain"))
    if not invariant.is_empty:
        shape = outline_of(invariant, plane)
        ax.add_patch(PathPatch(shape, fc=SET_FILL, ec=SET_EDGE, zorder=0.8, label="invariant set"))
        ax.add_patch(PathPatch(shape, fc="none", ec=SET_EDGE, lw=1.7, zorder=1.4))
    elif scene.certified:
        ax.plot([], [], " ", label="(the slice misses the set)")
    corners, owner = shapely.get_coordinates(regions, return_index=True)
    edges = np.split(plane.points_out(corners), np.flatnonzero(np.diff(owner)) + 1)
    many = len(edges) > _MANY_REGIONS
    width = 0.5 if len(edges) < 150 and field else 0.12 if many else 0.3
    lines = LineCollection(edges, colors=PARTITION, linewidths=width, zorder=1, label="regions")
    lines.set_rasterized(many)
    ax.add_collection(lines)
    box = np.reshape(domain.bounds, (2, 2))
    if field:
        _draw_field(ax, scene, plane, box)
    # A trajectory does not stay in a slice, and its projection would seem to leave the set.
    if samples and not plane.hidden:
        _draw_samples(ax, scene.runs.simulator, plane, domain, invariant)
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
        color=FIELD,
        alpha=0.75,
        width=0.0022,
        headwidth=4.5,
        zorder=1.6,
    )
    label += ", projected" * bool(plane.hidden)
    ax.plot([], [], ls="", marker=r"$\rightarrow$", ms=11, mew=0, color=FIELD, label=label)


def _draw_samples(ax: Axes, simulator: Simulator, plane: Slice, domain: Any, invariant: Any) -> None:
    grid = _grid(np.reshape(domain.bounds, (2, 2)), 60)
    discrete, labelled = simulator.problem.time == "discrete", set()
    for inside, area in ((True, invariant), (False, domain.difference(invariant))):
        # Starts keep clear of the edges, so that it is plain on which side they lie.
        choices = (grid[shapely.contains_xy(area.buffer(-gap), *grid.T)] for gap in (0.04, 0.005))
        for z in plane.lift(_spread(next((found for found in choices if len(found)), grid[:0]))):
            path = simulator.nominal_run(plane.frame.points_out(z), length=_PATH_LENGTH)
            kind = LEAVES if path.outcome == "leaves" else INSIDE if inside else STAYS
            color, dashes = PATHS[kind]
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


def draw_line(ax: Axes, scene: Scene, line: Slice) -> None:
    frame, discrete, cells = line.frame, scene.discrete, scene.partition.cells
    _shade(ax, line, line.intervals(cells), "domain", fc=DOMAIN_FILL, ec=DOMAIN_EDGE, zorder=0.8)
    _shade(ax, line, line.intervals(scene.pieces), "invariant set", fc=SET_FILL, ec=SET_EDGE, zorder=0.8)
    ends = line.ends(cells).ravel()
    across = ax.get_xaxis_transform()
    ax.vlines(frame.points_out(ends), 0, 1, transform=across, colors=PARTITION, lw=0.5, label="regions")

    grid = np.unique(np.r_[np.linspace(-1, 1, 801), ends - 3 * CLEARANCE, ends + 3 * CLEARANCE])[:, None]
    region = scene.runs.quick.acting(grid)
    graph = np.where(region[:, None] >= 0, np.c_[grid, scene.partition.at(grid, region)], np.nan)
    # A jump is not drawn as a line.
    points, values = np.insert(graph, np.flatnonzero(np.diff(region)) + 1, np.nan, axis=0).T
    y = frame.points_out(values) if discrete else values * frame.scale
    ax.plot(frame.points_out(points), y, color=PATHS[INSIDE][0], lw=1.8, label="dynamics")
    span = frame.points_out(np.array([-1.0, 1.0]))
    ax.plot(span, span * discrete, ":", color=DOMAIN_EDGE, lw=1, label="no change")
    spots = np.linspace(-0.95, 0.95, 20)[:, None]
    inside, moves = scene.moves(spots)
    for marker, heading in ((">", moves > 0), ("<", moves < 0)):
        at = frame.points_out(spots[inside][heading])
        ax.plot(at, at * discrete, marker, ms=4.5, color=FIELD)
    ax.set_xlim(*frame.points_out(np.array([-1.06, 1.06])))
    if (labels := scene.labels).given(0):
        ax.set_xlabel(labels.with_unit(0), **AS_TEXT)
        change = f"next {labels.with_unit(0)}" if scene.discrete else f"rate of change of {labels.name(0)}"
        ax.set_ylabel(change, **AS_TEXT)
    else:
        ax.set(xlabel="$x$", ylabel="next $x$" if scene.discrete else r"$\mathrm{d}x/\mathrm{d}t$")


def _shade(ax: Axes, line: Slice, intervals: Floats, label: str, **look: Any) -> None:
    """Scaled intervals (k, 2) of one state, with one entry in the legend."""
    for index, (low, high) in enumerate(line.points_out(intervals)):
        ax.axvspan(low, high, label=None if index else label, **look)


def draw_overlays(ax: Axes, scene: Scene, plane: Slice) -> None:
    """The user's bounds, the result's other sets, and the equilibria. The view grows to show them."""
    if scene.problem.safe_set is not None:
        _draw_bounds(ax, scene.problem.safe_set, scene.problem.closed_loop.regions, plane)
    for key, polytopes in scene.other_sets.items():
        _draw_other_set(ax, polytopes, plane, key)
    _draw_equilibria(ax, scene, plane)


def _draw_other_set(ax: Axes, polytopes: Polytopes, plane: Slice, key: str) -> None:
    """It may be flat, or reach beyond the domain."""
    label, edge, dashes, face = OTHER_SETS[key]
    window = replace(plane, frame=Frame(plane.frame.centre, _WINDOW * plane.frame.scale))
    scaled = window.frame.every_row_in(polytopes).inflate(CLEARANCE / 10)
    look: dict[str, Any] = {"fc": face, "ec": edge, "ls": dashes, "lw": 1.6, "zorder": 1.45}
    if polytopes.dimension == 1:
        _shade(ax, window, parts := window.intervals(scaled), label, **look)
        corners = np.reshape([parts.min(initial=np.inf), parts.max(initial=-np.inf)], (2, 1))
    elif (shape := window.shape(scaled)).is_empty:
        ax.plot([], [], " ", label=f"(the slice misses the {label})")
        return
    else:
        ax.add_patch(PathPatch(outline_of(shape, window), label=label, **look))
        corners = np.reshape(shapely.bounds(shape), (2, 2))
        if np.ptp(corners * _WINDOW, axis=0).max() < _SPECK:
            middle = window.points_out(corners.mean(axis=0))
            ax.plot(*middle, "o", ms=13, mfc=face, mec=edge, mew=1.4, zorder=1.44)
    if np.isfinite(corners).all():
        _show_also(ax, plane.points_out(_within_reach(corners * _WINDOW)))


def _draw_equilibria(ax: Axes, scene: Scene, plane: Slice) -> None:
    """Those off the slice are small and grey."""
    through = plane.frame.points_in(plane.through)
    lines, elsewhere = scene.lines_of_equilibria, []
    lines = lines[np.ptp(np.nan_to_num(lines[..., plane.shown]), axis=1).max(axis=1, initial=0) > _NEAR]
    broken = np.pad(lines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, scene.states)
    if np.isfinite(broken).any():
        projected, colour = (", projected", "0.45") if plane.hidden else ("", "black")
        _mark(ax, scene, plane, broken, label=f"line of equilibria{projected}", ls="-", lw=2.2, color=colour)
    for kind, points in scene.equilibria.items():
        here = (np.abs(points - through)[:, plane.hidden] <= _NEAR).all(axis=1)
        _mark(ax, scene, plane, points[here], label=kind, ms=6, mec="black", **EQUILIBRIA[kind])
        elsewhere.append(points[~here])
    faint = {"marker": "D", "ms": 3, "color": "0.45", "zorder": 3.4}
    _mark(ax, scene, plane, np.concatenate(elsewhere), label="equilibrium, projected", **faint)


def _mark(ax: Axes, scene: Scene, plane: Slice, points: Floats, **look: Any) -> None:
    if len(points):
        x = plane.points_out(points[:, plane.shown])
        height = x[:, 1] if scene.states > 1 else x[:, 0] * scene.discrete
        look = {"ls": "", "zorder": 3.5, **look}
        ax.plot(x[:, 0], height, **look)


def _show_also(ax: Axes, corners: Floats) -> None:
    for name, (low, high) in zip(("xlim", "ylim"), corners.T, strict=False):
        start, end = getattr(ax, f"get_{name}")()
        pad = 0.03 * (max(end, high) - min(start, low))
        ax.set(**{name: (low - pad if low < start else start, high + pad if high > end else end)})


def _draw_bounds(ax: Axes, safe_set: Polytopes, regions: Polytopes, plane: Slice) -> None:
    """The bounds or safe set, and the part of them in which the controller is undefined."""
    corners = np.concatenate(bounding_boxes(plane.frame.polytopes_in(safe_set), 2 * _WIDEST))
    low, high = plane.frame.points_out(_within_reach(corners))
    # The window is a little larger than the view, so that the edges at which it clips do not show.
    window = replace(plane, frame=Frame((low + high) / 2, 1.2 * (high - low) / 2))
    bounds, defined = map(window.frame.polytopes_in, (safe_set, regions))
    edge: dict[str, Any] = {"color": BOUNDS, "ls": "--", "label": "given bounds"}
    if len(low) == 1:
        (ends,) = window.intervals(bounds)
        ax.vlines(window.points_out(ends), 0, 1, transform=ax.get_xaxis_transform(), **edge)
        gaps = np.r_[ends[0], window.intervals(defined).ravel(), ends[1]].clip(*ends).reshape(-1, 2)
        _shade(
            ax, window, gaps[gaps[:, 1] - gaps[:, 0] > 10 * CLEARANCE], "controller undefined", **UNDEFINED
        )
    elif not (area := window.shape(bounds)).is_empty:
        ax.add_patch(PathPatch(outline_of(area, window), fill=False, lw=1.2, zorder=1.5, **edge))
        if not (undefined := area.difference(window.shape(defined).buffer(10 * CLEARANCE))).is_empty:
            ax.add_patch(PathPatch(outline_of(undefined, window), label="controller undefined", **UNDEFINED))
    pad = 0.03 * (high - low)
    ax.set(**dict(zip(("xlim", "ylim"), np.c_[low - pad, high + pad][plane.shown], strict=False)))


def _within_reach(corners: Floats) -> Floats:
    """The scaled corners of a view, drawn in where they would leave the domain too small to see."""
    return np.where(np.abs(corners) > _WIDEST, np.sign(corners) * _MARGIN, corners)


def panel_count(scene: Scene) -> int:
    return len(scene.labels.names) + scene.certified


def draw_history(canvas: SubFigure, scene: Scene, path: Trajectory) -> None:
    """One panel a signal, as their units may differ, and a last one for h if there is a set."""
    axes = canvas.subplots(panel_count(scene), sharex=True, squeeze=False)[:, 0]
    marker = "." if len(path.t) < (150 if scene.discrete else 2) else ""
    line = {"lw": 1.4, "marker": marker, "ms": 4}
    held = {"color": INPUT, "drawstyle": "steps-post" if scene.discrete else "default"}
    for signal, values in enumerate(np.c_[path.x, scene.inputs(path.x)].T):
        axes[signal].plot(path.t, values, **line, **({"color": CHOSEN} if signal < scene.states else held))
        name_axis(axes[signal].yaxis, scene.labels, signal)
    if scene.certified:
        h = scene.h(path.x)
        axes[-1].axhline(0, color=DOMAIN_EDGE, lw=0.8)
        axes[-1].fill_between(path.t, h, where=(h >= 0).tolist(), interpolate=True, color=SET_FILL, lw=0)
        if np.isnan(h).any():
            axes[-1].set_title("h is not defined where the curve is missing", fontsize="small", loc="right")
        axes[-1].plot(path.t, h, color=SET_EDGE, **line)
        axes[-1].set_ylabel("depth in the set" if scene.discrete else "$h(x)$")
    for ax in axes:
        if path.outcome == "leaves":
            ax.axvline(path.t[-1], color=PATHS[LEAVES][0], ls="--", lw=1)
        ax.grid(color="0.92")
        ax.set_axisbelow(True)
        fit_label(ax.yaxis, 16)
    axes[-1].set_xlabel("$t$")
    fate = {"leaves": "leaves the domain at", "stays": "stays in the domain up to", "diverges": "diverges by"}
    if path.beyond_working_range:
        fate["leaves"] = "passes the working range, which is no limit, at"
    nominal = ", without the uncertainty" * bool(scene.problem.uncertainty)
    title = f"From {vector(path.x[0], 6)}{nominal}: {fate[path.outcome]} t = {path.t[-1]:.4g}"
    axes[0].set_title(fill(title, 56), fontsize="medium")
    canvas.align_ylabels()
