"""What is drawn over the set: the result's other sets, and the equilibria."""

from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch

from mptbridge.arrays import Floats
from mptbridge.geometry.tolerances import CLEARANCE
from mptbridge.model.frame import Frame
from mptbridge.results.pictures import style
from mptbridge.results.pictures.bounds import WIDEST, within_reach
from mptbridge.results.pictures.scene import Scene
from mptbridge.results.pictures.slices import Slice, outline_of

_WINDOW = 1.2 * WIDEST  # in half-widths of the domain: where sets are clipped, out of view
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
            _show_also(ax, plane.points_out(within_reach(corners * _WINDOW)))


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
