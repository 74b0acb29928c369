"""Put the panels together, on the screen or for a file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from math import ceil
from textwrap import fill, shorten
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy
from numpy.typing import ArrayLike

from mptbridge.errors import InputError
from mptbridge.model.validation import real_array
from mptbridge.questions.margin import Margin
from mptbridge.results import panels
from mptbridge.results.report import bounds_lines
from mptbridge.results.scene import Scene
from mptbridge.results.slices import Slice, choose_slice
from mptbridge.simulation.accurate import Trajectory
from mptbridge.simulation.requests import horizon, start_states


@dataclass(frozen=True, eq=False, kw_only=True)
class View:
    """The arguments of `Result.plot`, and whether the title gives the verdict."""

    states: Sequence[int] | None = None
    at: ArrayLike | None = None
    start: ArrayLike | None = None
    duration: float | None = None
    overview: bool = False
    verdict: bool = True


class _ShownOnce(Figure):
    """A notebook shows the value of a cell, and then every figure that pyplot still has."""

    def _repr_mimebundle_(self, **_: Any) -> None:
        from matplotlib import pyplot

        if "inline" in matplotlib.get_backend():
            pyplot.close(self)


def show(scene: Scene, view: View, ax: Axes | None) -> Figure:
    """Draw in `ax`, or in a new figure that pyplot manages."""
    if ax is not None:
        if not isinstance(ax, Axes):
            raise InputError(f"ax is a {type(ax).__name__}. Give one matplotlib Axes, or none.")
        if view.overview:
            raise InputError("An overview needs a figure of its own. Drop ax, or the overview.")
        _draw(ax, scene, view)
        return ax.figure.figure
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=_size(scene, view), layout="constrained", FigureClass=_ShownOnce)
    try:
        _draw(figure, scene, view)
    except BaseException:
        pyplot.close(figure)
        raise
    return figure


def render(scene: Scene, view: View) -> Figure:
    """A figure made without pyplot, and so with no display and no backend."""
    figure = Figure(figsize=_size(scene, view), layout="constrained")
    _draw(figure, scene, view)
    return figure


def show_margin(margin: Margin, ax: Axes | None) -> Figure:
    """The volume of the certified set against the multiple of the uncertainty."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained", FigureClass=_ShownOnce).subplots()
    sizes, largest, unsafe = margin.sizes, margin.largest_scale, margin.unsafe_scale
    title = [str(margin).splitlines()[0], f"As stated: {'; '.join(margin.uncertainty)}"]
    # Nothing is proven between the points, so they are not joined by a solid line.
    scales, volumes = [scale for scale, _ in sizes], [volume for _, volume in sizes]
    ax.plot(scales, volumes, "o:", color=panels.SET_EDGE, label="certified set", clip_on=False)
    if largest is not None:
        ax.axvline(largest, color=panels.SET_EDGE, label=f"largest proven: {largest:.10g}")
    if unsafe is not None:
        colour, dashes = panels.PATHS[panels.LEAVES]
        ax.axvline(unsafe, color=colour, ls=dashes, label=f"an initial state leaves: {unsafe:.10g}")
    ax.set(xlabel="multiple of the uncertainty", ylabel="volume of the set")
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    ax.set_title("\n".join(fill(line, 80, max_lines=3) for line in title), size=9, **panels.AS_TEXT)
    ax.legend(loc="lower left")
    return ax.figure.figure


def _draw(canvas: Figure | Axes, scene: Scene, view: View) -> None:
    n = scene.states
    if view.overview and view.states is not None:
        raise InputError("An overview shows all pairs of states. Drop it, or --states (states= in Python).")
    if view.overview and n > 2 and view.at is not None and real_array("at", view.at).size != n:
        raise InputError(
            f"An overview is through a whole state of {n}. Give that many values with --at (at= in Python)."
        )
    plane, path = choose_slice(scene, view.states, view.at), _chosen_path(scene, view)
    if isinstance(canvas, Axes):
        ax = canvas
    elif view.overview and n > 2:
        _annotate_overview(canvas, _draw_overview(canvas, scene, plane, path), scene, plane, view)
        return
    elif path is None:
        ax = canvas.add_subplot()
    else:
        halves = canvas.add_gridspec(1, 2, width_ratios=(4, 3))
        ax = canvas.add_subfigure(halves[0]).add_subplot()
        panels.draw_history(canvas.add_subfigure(halves[1]), scene, path)
    if n == 1:
        panels.draw_line(ax, scene, plane)
    elif panels.draw_plane(ax, scene, plane, field=True, samples=path is None):
        panels.name_axis(ax.xaxis, scene.labels, plane.shown[0])
        panels.name_axis(ax.yaxis, scene.labels, plane.shown[1])
    else:
        raise InputError("The slice misses the domain. Give other values with --at (at= in Python), or none.")
    panels.draw_overlays(ax, scene, plane)
    if path is not None and n == 1:
        ax.axvline(path.x[0, 0], color=panels.CHOSEN, lw=1.2, label="start")
    elif path is not None:
        label = "trajectory" + ", projected" * (n > 2)
        panels.draw_path(ax, path, plane.shown, dots=scene.discrete, color=panels.CHOSEN, label=label)
    _annotate(ax, scene, plane, view)


def _size(scene: Scene, view: View) -> tuple[float, float]:
    if view.overview and scene.states > 2:
        side = max(7.0, 1.45 * scene.states)
        return side, side + 0.4 * view.verdict
    if view.start is not None:
        return 11.5, max(6.0, 0.95 * panels.panel_count(scene))
    return 7.0, (4.6 if scene.states == 1 else 6.2) - 0.6 * (not view.verdict)


def _chosen_path(scene: Scene, view: View) -> Trajectory | None:
    if view.start is None:
        if view.duration is not None:
            raise InputError("A duration needs a trajectory. Add --from (start= in Python), or drop it.")
        return None
    starts = start_states(view.start, scene.states).reshape(-1, scene.states)
    if len(starts) != 1:
        raise InputError(f"The start is {len(starts)} states. Give one, of length {scene.states}.")
    return scene.runs.simulator.nominal_run(starts[0], horizon(scene.problem, view.duration, None))


def _annotate(ax: Axes, scene: Scene, plane: Slice, view: View) -> None:
    """Lines and legend are fitted to the width of the axes."""
    inches = ax.bbox.width / ax.figure.dpi
    place = [f"Slice at {_values(scene, plane, plane.hidden)}."] * bool(plane.hidden)
    ax.set_title(_title(scene, view, place, inches), fontsize=10, **panels.AS_TEXT)
    # Offset text for large or small values would run into the title and the legend.
    ax.ticklabel_format(useOffset=False, scilimits=(-5, 7))
    below = offset_copy(ax.transAxes, ax.figure.figure, y=-32, units="points")
    entries = len(ax.get_legend_handles_labels()[1])
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, **_legend(entries, inches))


def _annotate_overview(figure: Figure, axes: list[Axes], scene: Scene, plane: Slice, view: View) -> None:
    inches = 0.85 * figure.get_figwidth()
    place = [f"Slices through {_values(scene, plane, range(scene.states))}."]
    figure.suptitle(_title(scene, view, place, inches), fontsize=10, **panels.AS_TEXT)
    entries = {}
    for ax in axes:
        for artist, label in zip(*ax.get_legend_handles_labels(), strict=True):
            entries[label.replace("(the slice", "(a slice")] = artist
    figure.legend(entries.values(), entries, loc="outside lower center", **_legend(len(entries), inches))


def _title(scene: Scene, view: View, place: list[str], inches: float) -> str:
    """The head of the report, and where the slice lies."""
    width, review = max(30, int(15.5 * inches)), scene.review
    verdict, *details = review.invariant.lines(scene.problem)
    if len(verdict) > width:
        pause = (": ", ":\n") if verdict.find(": ") < width else (" (", "\n(")
        verdict = verdict.replace(*pause, 1)
    lines = [*review.verdict_lines(), *verdict.splitlines(), *details[: scene.certified]]
    lines += bounds_lines(review)
    lines += [review.subject.note] * (scene.problem.conversion != "none")
    lines = [shorten(line, 240) for line in lines] * view.verdict + place
    return "\n".join(fill(line, width) for line in lines)


def _values(scene: Scene, plane: Slice, states: Sequence[int]) -> str:
    return ", ".join(scene.labels.equation(state, plane.through[state] + 0.0) for state in states)


def _legend(entries: int, inches: float) -> dict[str, Any]:
    columns = ceil(entries / ceil(entries / max(1, int(inches / 1.6)))) if entries else 1
    return {"ncols": columns, "frameon": False, "fontsize": 8.5}


def _draw_overview(figure: Figure, scene: Scene, first: Slice, path: Trajectory | None) -> list[Axes]:
    """A lower triangle of panels: state i runs along column i, and state j up row j - 1."""
    n, axes = scene.states, {}
    grid = figure.add_gridspec(n - 1, n - 1)
    views: list[list[float]] = [[] for _ in range(n)]
    for i, j in combinations(range(n), 2):
        ax = axes[i, j] = figure.add_subplot(grid[j - 1, i])
        plane = replace(first, shown=[i, j])
        if not panels.draw_plane(ax, scene, plane, field=False, samples=False):
            ax.text(0.5, 0.5, "misses the domain", ha="center", fontsize="small", transform=ax.transAxes)
            low, high = plane.points_out(np.array([[-1.0], [1.0]]))
            ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        panels.draw_overlays(ax, scene, plane)
        if path is not None:
            panels.draw_path(ax, path, [i, j], dots=False, color=panels.CHOSEN, label="trajectory, projected")
        views[i] += ax.get_xlim()
        views[j] += ax.get_ylim()
    for (i, j), ax in axes.items():
        ax.set(xlim=(min(views[i]), max(views[i])), ylim=(min(views[j]), max(views[j])))
        ax.tick_params(labelsize=8, labelbottom=j == n - 1, labelleft=i == 0)
        ax.ticklabel_format(useOffset=False, scilimits=(-5, 7))
        for axis, state, outer in ((ax.xaxis, i, j == n - 1), (ax.yaxis, j, i == 0)):
            axis.set_major_locator(MaxNLocator(3 if n > 4 else 5, steps=[1, 2, 5, 10]))
            if outer:
                panels.name_axis(axis, scene.labels, state)
                panels.fit_label(axis, 110 // (n - 1))
    return list(axes.values())
