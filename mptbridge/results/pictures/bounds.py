"""The user's bounds or safe set, and the part of them in which the controller is undefined."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch

from mptbridge.arrays import Floats
from mptbridge.geometry.batch_lp import bounding_boxes
from mptbridge.geometry.tolerances import CLEARANCE
from mptbridge.model.frame import Frame
from mptbridge.model.problem import Problem
from mptbridge.results.pictures import style
from mptbridge.results.pictures.slices import Slice, outline_of

# In half-widths of the domain: how far the view grows to show a set, and how far for one beyond that.
WIDEST, _MARGIN = 5.0, 1.2
_BOUNDS, _UNDEFINED = "given bounds", "controller undefined"


def draw_bounds(ax: Axes, problem: Problem, plane: Slice) -> None:
    """Add them to a picture of the domain, and widen the view."""
    if problem.safe_set is None:
        return
    corners = np.concatenate(bounding_boxes(plane.frame.polytopes_in(problem.safe_set), 2 * WIDEST))
    low, high = plane.frame.points_out(within_reach(corners))
    # The window is a little larger than the view, so that the edges at which it clips do not show.
    window = Slice(Frame((low + high) / 2, 1.2 * (high - low) / 2), plane.shown, plane.through)
    pad = 0.03 * (high - low)
    view = np.c_[low - pad, high + pad][plane.shown]
    (_draw_interval if len(low) == 1 else _draw_area)(ax, problem, window)
    ax.set(**dict(zip(("xlim", "ylim"), view, strict=False)))


def within_reach(corners: Floats) -> Floats:
    """The scaled corners of a view, drawn in where they would leave the domain too small to see."""
    return np.where(np.abs(corners) > WIDEST, np.sign(corners) * _MARGIN, corners)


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
