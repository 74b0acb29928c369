"""What is drawn over the set: the user's bounds, the result's other sets, and the equilibria."""

from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch

from mptbridge.arrays import Floats
from mptbridge.geometry.batch_lp import bounding_boxes
from mptbridge.geometry.tolerances import CLEARANCE
from mptbridge.model.frame import Frame
from mptbridge.model.problem import Problem
from mptbridge.results.pictures import style
from mptbridge.results.pictures.scene import Scene
from mptbridge.results.pictures.slices import Slice, outline_of

# In half-widths of the domain: how far the view grows to show a set, and how far for one beyond that.
_WIDEST, _MARGIN = 5.0, 1.2
_BOUNDS, _UNDEFINED = "given bounds", "controller undefined"
_WINDOW = 1.2 * _WIDEST  # in half-widths of the domain: where sets are clipped, out of view
_SPECK = 0.04  # the same: a smaller set is ringed, or it would not be seen
_NEAR = 1e-3  # the same: an equilibrium that is nearer to the slice counts as lying in it


def draw_other_sets(ax: Axes, scene: Scene, plane: Slice) -> None:
    """They may be flat, or reach beyond the domain. The view grows to show them."""
    window = Slice(Frame(plane.frame.centre, _WINDOW * plane.frame.scale), plane.shown, plane.through)
    for key, polytopes in scene.other_sets.items():
        look = style.OTHER_SETS[key]
        scaled = window.frame.every_row_in(polytopes).inflate(CLEARANCE / 10)
        patch: dict[str, Any] = {
            "fc": look.fill,
            "ec": look.edge,
            "ls": look.dashes,
            "lw": 1.6,
            "zorder": 1.45,
        }
        if scene.states == 1:
            parts = window.intervals(scaled)
            for index, (low, high) in enumerate(window.frame.points_out(parts)):
                ax.axvspan(low, high, label=None if index else look.label, **patch)
            corners = np.reshape([parts.min(initial=np.inf), parts.max(initial=-np.inf)], (2, 1))
        elif (shape := window.shape(scaled)).is_empty:
            ax.plot([], [], " ", label=f"(the slice misses the {look.label})")
            continue
        else:
            ax.add_patch(PathPatch(outline_of(shape, window), label=look.label, **patch))
            corners = np.reshape(shapely.bounds(shape), (2, 2))
            if np.ptp(corners * _WINDOW, axis=0).max() < _SPECK:
                middle = window.points_out(corners.mean(axis=0))
                ax.plot(*middle, "o", ms=13, mfc=look.fill, mec=look.edge, mew=1.4, zorder=1.44)
        if np.isfinite(corners).all():
            _show_also(ax, plane.points_out(_within_reach(corners * _WINDOW)))


def draw_equilibria(ax: Axes, scene: Scene, plane: Slice) -> None:
    """Those off the slice are small and grey."""
    through = plane.frame.points_in(plane.through)
    lines, elsewhere = scene.lines_of_equilibria, []
    lines = lines[np.ptp(np.nan_to_num(lines[..., plane.shown]), axis=1).max(axis=1, initial=0) > _NEAR]
    broken = np.pad(lines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, scene.states)
    label = "line of equilibria" + ", projected" * bool(plane.hidden)
    if np.isfinite(broken).any():
        _mark(
            ax, scene, plane, broken, label=label, ls="-", lw=2.2, color="0.45" if plane.hidden else "black"
        )
    for kind, points in scene.equilibria.items():
        here = (np.abs(points - through)[:, plane.hidden] <= _NEAR).all(axis=1)
        _mark(ax, scene, plane, points[here], label=kind, ms=6, mec="black", **style.EQUILIBRIA[kind])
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


def draw_bounds(ax: Axes, problem: Problem, plane: Slice) -> None:
    """The bounds or safe set, and the part of them in which the controller is undefined. The view grows too."""
    if problem.safe_set is None:
        return
    corners = np.concatenate(bounding_boxes(plane.frame.polytopes_in(problem.safe_set), 2 * _WIDEST))
    low, high = plane.frame.points_out(_within_reach(corners))
    # The window is a little larger than the view, so that the edges at which it clips do not show.
    window = Slice(Frame((low + high) / 2, 1.2 * (high - low) / 2), plane.shown, plane.through)
    pad = 0.03 * (high - low)
    view = np.c_[low - pad, high + pad][plane.shown]
    (_draw_interval if len(low) == 1 else _draw_area)(ax, problem, window)
    ax.set(**dict(zip(("xlim", "ylim"), view, strict=False)))


def _within_reach(corners: Floats) -> Floats:
    """The scaled corners of a view, drawn in where they would leave the domain too small to see."""
    return np.where(np.abs(corners) > _WIDEST, np.sign(corners) * _MARGIN, corners)


def _draw_area(ax: Axes, problem: Problem, window: Slice) -> None:
    assert problem.safe_set is not None
    bounds, defined = (
        window.shape(window.frame.polytopes_in(polytopes))
        for polytopes in (problem.safe_set, problem.whole_loop.regions)
    )
    if bounds.is_empty:
        return
    edge = outline_of(bounds, window)
    ax.add_patch(PathPatch(edge, fc="none", ec=style.BOUNDS, ls="--", lw=1.2, zorder=1.5, label=_BOUNDS))
    undefined = bounds.difference(defined.buffer(10 * CLEARANCE))
    if not undefined.is_empty:
        ax.add_patch(PathPatch(outline_of(undefined, window), label=_UNDEFINED, **style.UNDEFINED))


def _draw_interval(ax: Axes, problem: Problem, window: Slice) -> None:
    assert problem.safe_set is not None
    frame = window.frame
    ((low, high),), defined = (
        window.intervals(frame.polytopes_in(polytopes))
        for polytopes in (problem.safe_set, problem.whole_loop.regions)
    )
    ends = frame.points_out(np.array([low, high]))
    ax.vlines(
        ends, 0, 1, transform=ax.get_xaxis_transform(), colors=style.BOUNDS, linestyles="--", label=_BOUNDS
    )
    gaps = np.r_[low, defined.ravel(), high].clip(low, high).reshape(-1, 2)
    for index, gap in enumerate(frame.points_out(gaps[gaps[:, 1] - gaps[:, 0] > 10 * CLEARANCE])):
        ax.axvspan(*gap, label=None if index else _UNDEFINED, **style.UNDEFINED)
