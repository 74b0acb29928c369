"""Pictures, judged by what they hold."""

import subprocess
import sys

import numpy as np
import pytest
import shapely
from flows import two_wells
from forgery import forged
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.quiver import Quiver
from octave_runner import Octave
from pytest import approx
from saved_objects import box
from uncertain_loops import incremental, saturated

import mptbridge
from mptbridge import ClosedLoop, InputError
from mptbridge.bridge.paths import examples_folder
from mptbridge.cli import main
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.frame import Frame
from mptbridge.results.slices import Slice

TURN = np.array([[0.7, 0.6], [-0.6, 0.7]])


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def pendulum():
    return mptbridge.verify(mptbridge.load(examples_folder() / "pendulum.mat"))


@pytest.fixture(scope="module")
def solid():
    """Three states, far from the origin and in very different units."""
    centre, scale = np.array([5e4, 0, 7e-3]), np.array([1e3, 1, 1e-3])
    A = np.block([[TURN, np.zeros((2, 1))], [0, 0, 0.5]]) * np.outer(scale, 1 / scale)
    return mptbridge.verify(
        ClosedLoop([box(centre - scale, centre + scale)], [A], [centre - A @ centre], Ts=1)
    )


def labelled(ax, label):
    return [artist for artist in ax.get_children() if artist.get_label() == label]


def rings(ax):
    (patch,) = labelled(ax, "invariant set")
    return patch.get_path().to_polygons()


def test_the_set_is_one_shape_that_holds_the_same_states(pendulum, capsys):
    (ax,) = pendulum.plot().axes
    (ring,) = rings(ax)
    states = np.random.default_rng(0).uniform(-3.2, 3.2, (500, 2))
    assert len(pendulum.polytopes) > 1
    assert (Path(ring).contains_points(states) == pendulum.contains(states)).all()
    assert pendulum.contains(labelled(ax, "starts in the set")[0].get_xydata()).all()
    assert not pendulum.contains(labelled(ax, "leaves the domain")[0].get_xydata()).any()
    assert ax.get_title().startswith("Certified for the continuous-time loop")
    assert capsys.readouterr() == ("", "")


def test_a_hole_stays_open():
    frame = [box([-2, 1], [2, 2]), box([-2, -2], [2, -1]), box([-2, -1], [-1, 1]), box([1, -1], [2, 1])]
    result = mptbridge.verify(ClosedLoop(frame, [np.zeros((2, 2))] * 4, [[1.5, 1.5]] * 4, Ts=1))
    signed = [
        np.sum(ring[:-1, 0] * ring[1:, 1] - ring[1:, 0] * ring[:-1, 1]) / 2
        for ring in rings(result.plot().axes[0])
    ]
    assert signed == approx([16, -4], abs=1e-3)


def test_pyplot_manages_a_new_figure_and_an_axes_is_used_as_given(pendulum):
    figure = Figure()
    assert pendulum.plot(ax := figure.subfigures(1, 2)[0].add_subplot(), start=[1, 0]) is figure
    assert labelled(ax, "trajectory")
    assert not pyplot.get_fignums()
    assert pendulum.plot() is pyplot.gcf()


def test_a_start_adds_the_states_and_the_barrier(pendulum):
    _, first, second, barrier = pendulum.plot(start=[-1, 2], duration=3).axes
    path = mptbridge.simulate(pendulum, [-1, 2], duration=3)
    for ax, values in ((first, path.x[:, 0]), (second, path.x[:, 1]), (barrier, pendulum.h(path.x))):
        assert ax.lines[-1].get_xydata() == approx(np.c_[path.t, values])


def test_the_default_slice_passes_through_the_set_with_arrows_in_its_units(solid):
    (ax,) = solid.plot().axes
    assert "Slice at x3 = 0.007" in ax.get_title()
    assert solid.contains([*rings(ax)[0].mean(axis=0), 7e-3])
    (arrows,) = (artist for artist in ax.collections if isinstance(artist, Quiver))
    states = np.c_[arrows.X, arrows.Y, np.full(arrows.N, 7e-3)]
    steps = (states @ solid.system.A[0].T + solid.system.a[0] - states)[:, :2]
    (label,) = (label for label in ax.get_legend_handles_labels()[1] if label.startswith("one step"))
    factor = float(label.split()[3].rstrip(","))
    assert np.c_[arrows.U, arrows.V] == approx(factor * steps, abs=1e-8)


@pytest.mark.parametrize("at", [[0.9], [0, 0.9, 0]])
def test_a_chosen_slice(solid, at):
    (ax,) = solid.plot(states=(2, 0), at=at).axes
    (ring,) = rings(ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$x_{3}$", "$x_{1}$")
    states = np.random.default_rng(0).uniform([6e-3, 4.9e4], [8e-3, 5.1e4], (200, 2))
    inside = solid.contains(np.c_[states[:, 1], np.full(200, 0.9), states[:, 0]])
    assert 0 < inside.sum() < 200
    assert (Path(ring).contains_points(states) == inside).all()


def test_one_state_gives_the_interval_under_the_dynamics():
    result = mptbridge.verify(ClosedLoop([box(-1, 1), box(1, 3)], [-0.5, 0], [0, 9], Ts=1))
    (ax,) = result.plot().axes
    assert labelled(ax, "invariant set")[0].get_bbox().intervalx == approx([-1, 1], abs=1e-3)
    x, y = labelled(ax, "dynamics")[0].get_data()
    assert y[x < 0.99] == approx(-0.5 * x[x < 0.99])
    assert y[x > 1.01] == approx(9)


def test_names_and_units_stay_text(solid):
    figure = solid.plot(names=[r"$\nonsense{$", "", "a\nb"], units="m,$,K", start=[5e4, 0, 7e-3])
    figure.canvas.draw()
    ax, first = figure.axes[:2]
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"$\nonsense{$ [m]", "x2 [$]")
    assert first.get_ylabel() == ax.get_xlabel()
    assert r"Slice at a\nb = 0.007 K." in ax.get_title()


def test_the_input_is_drawn_as_the_plant_receives_it():
    _, state, applied, _ = mptbridge.verify(saturated()).plot(start=3.5, names="x,u", units="m,N").axes
    assert applied.get_ylabel() == "u [N]"
    assert applied.lines[0].get_ydata() == approx(-state.lines[0].get_ydata().clip(-1, 1))
    # Where the law gives the change of the input, the input is the next step's previous one.
    _, _, previous, _, applied = (
        mptbridge.verify(incremental(), time_limit=1e-6).plot(start=[0.3, 0.1, 0.2]).axes
    )
    assert applied.lines[0].get_ydata()[:-1] == approx(previous.lines[0].get_ydata()[1:])


def test_the_waiting_inputs_of_a_delay_need_no_names():
    ax = (
        mptbridge.verify(saturated(), delay=1, time_limit=0.3).plot(names="level,flow", units="m,l/s").axes[0]
    )
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("level [m]", "x2 (waiting flow) [l/s]")


def test_equilibria_are_marked_by_kind():
    (ax,) = mptbridge.verify(two_wells(), time_limit=1e-6).plot(start=[2, 0], ax=Figure().add_subplot()).axes
    assert np.sort(labelled(ax, "stable equilibrium")[0].get_xdata()) == approx([-2, 2])
    assert labelled(ax, "unstable equilibrium")[0].get_xydata() == approx(np.zeros((1, 2)))
    resting = ClosedLoop([box([-3, -1], [1, 1])], [np.diag([1, 0.5])], [[0, 0.25]], Ts=1)
    x, y = labelled(mptbridge.verify(resting).plot().axes[0], "line of equilibria")[0].get_xydata()[:-1].T
    assert (x.min(), x.max()) == approx((-3, 1), abs=0.01) and y == approx(0.5)


def test_an_equilibrium_off_the_slice_is_not_drawn_as_in_it(solid):
    (ax,) = solid.plot(at=7.5e-3).axes
    assert labelled(ax, "equilibrium, projected") and not labelled(ax, "stable equilibrium")


def test_the_overview_has_the_slice_of_every_pair(solid):
    axes = solid.plot(overview=True, at=[5e4, 0.9, 7e-3], names="a,b,c").axes
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in axes] == [("", "b"), ("a", "c"), ("b", "")]
    for ax, pair in zip(axes, ([0, 1], [0, 2], [1, 2]), strict=True):
        states = np.tile([5e4, 0.9, 7e-3], (200, 1))
        states[:, pair] = np.random.default_rng(0).uniform([4.9e4, -1, 6e-3], [5.1e4, 1, 8e-3], (200, 3))[
            :, pair
        ]
        assert (Path(rings(ax)[0]).contains_points(states[:, pair]) == solid.contains(states)).all()


@pytest.mark.parametrize("n", [1, 2, 3])
def test_other_sets_are_drawn_whole_even_if_flat_or_beyond_the_domain(n):
    result = mptbridge.verify(
        ClosedLoop([box([-1] * n, [1] * n)], [np.eye(n) / 2], [np.zeros(n)], Ts=1), initial=0, settle=True
    )
    spans = {"nominal": (-0.5, 3), "final": (-0.25, 0.25), "initial": (0, 0)}
    others = {key: Polytopes.of([box([low] * n, [high] * n)], n) for key, (low, high) in spans.items()}
    figure = forged(
        result, nominal_set=others["nominal"], final_set=others["final"], polytope=others["initial"]
    ).plot(overview=True)
    ax = figure.axes[0]
    legend = {text.get_text() for text in (ax.get_legend() or figure.legends[0]).get_texts()}
    for label, span in zip(
        ("set without uncertainty", "final set", "initial states"), spans.values(), strict=True
    ):
        (patch,) = labelled(ax, label)
        x = patch.get_patch_transform().transform(patch.get_path().vertices)[:, 0]
        assert label in legend and (x.min(), x.max()) == approx(span, abs=1e-4)
    assert ax.get_xlim()[1] > 3


@pytest.mark.parametrize("n", [2, 5])
def test_a_slice_of_many_overlapping_polytopes_holds_the_same_states(n):
    random = np.random.default_rng(n)
    A, centres = random.normal(size=(700, 4 * n, n)), random.uniform(-0.9, 0.9, (700, 1, n))
    centres[..., 2:] *= 0.05
    H = np.dstack([A, (A * centres).sum(axis=2) + 0.02 * n * random.random((700, 1))])
    polytopes = Polytopes.uniform(H).normalise()
    plane = Slice(Frame(np.zeros(n), np.ones(n)), [1, 0], np.zeros(n))
    points = random.uniform(-1, 1, (2000, 2))
    excess = polytopes.locate(plane.lift(points))[1]
    clear = np.abs(excess) > 1e-5
    assert 0.02 < (excess < 0).mean() < 0.98
    assert (shapely.contains_xy(plane.shape(polytopes), *points.T) == (excess < 0))[clear].all()


def test_no_set_still_plots_and_its_reason_stays_text():
    result = mptbridge.verify(ClosedLoop([box([0, 0], [1, 1])], [np.eye(2)], [[0.4, 0]], Ts=1))
    figure = forged(result, reason=r"$\nonsense{$").plot(start=[0.1, 0.1])
    figure.canvas.draw()
    assert len(figure.axes) == 3
    assert figure.axes[0].get_title().startswith("Nothing certified for the sampled loop")
    assert r"$\nonsense{$" in figure.axes[0].get_title()


@pytest.mark.parametrize(
    ("view", "words"),
    [
        ({"states": (0, 3)}, "from 0 to 2"),
        ({"states": (1, 1)}, "same state"),
        ({"at": [1, 2]}, "whole state of 3"),
        ({"at": 5}, "misses the domain"),
        ({"start": [1, 2]}, "length 3"),
        ({"duration": 1}, "needs a trajectory"),
        ({"ax": "set.png"}, "Axes"),
        ({"overview": True, "states": (0, 1)}, "all pairs"),
        ({"overview": True, "ax": Figure().add_subplot()}, "figure of its own"),
        ({"overview": True, "at": 7e-3}, "a whole state of 3"),
        ({"names": "a,b"}, r"2 values. Give one for each state \(3\)\."),
        ({"units": [1, 2, 3]}, "list of texts"),
    ],
)
def test_a_bad_view_is_refused_and_leaves_no_figure(solid, view, words):
    with pytest.raises(InputError, match=words):
        solid.plot(**view)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(("name", "magic"), [("a.PNG", b"\x89PNG"), ("$ä.svg", b"<?xml"), ("a.pdf", b"%PDF")])
def test_the_command_writes_each_format(solid, tmp_path, name, magic):
    mptbridge.save(file := tmp_path / "set.mat", solid)
    assert main(["plot", str(file), "-o", str(tmp_path / name), "--states", "3,1", "--at", "-0.5"]) == 0
    assert (tmp_path / name).read_bytes().startswith(magic)
    assert {path.name for path in tmp_path.iterdir()} == {name, "set.mat"}


def test_the_command_takes_names_and_draws_an_overview(solid, tmp_path):
    mptbridge.save(file := tmp_path / "set.mat", solid)
    picture = tmp_path / "a.svg"
    assert (
        main(["plot", str(file), "-o", str(picture), "--overview", "--names", "p, q, r", "--units", ",,K"])
        == 0
    )
    assert "Slices through p = 50000, q = 0, r = 0.007 K." in picture.read_text()


def test_the_command_counts_states_from_one(solid, tmp_path, capsys):
    mptbridge.save(file := tmp_path / "set.mat", solid)
    assert main(["plot", str(file), "-o", str(tmp_path / "a.png"), "--states", "0,1"]) == 2
    assert "from 1 to 3" in capsys.readouterr().err


def test_verify_draws_without_pyplot(solid, tmp_path):
    mptbridge.save(tmp_path / "loop.mat", solid.system)
    code = """if True:
        import sys
        from mptbridge.cli import main
        sys.exit(main(['verify', 'loop.mat', '--plot', 'set.png']) or 'matplotlib.pyplot' in sys.modules)"""
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True).returncode == 0
    assert (tmp_path / "set.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--plot", "a.jpg"], ".png, .svg or .pdf"),
        (["--plot", "nowhere/a.png"], "does not exist"),
        (["--plot", "input.png"], "also an input"),
        (["--plot", "a.png", "-o", "./a.png"], "cannot be written as"),
    ],
)
def test_a_bad_name_is_refused_before_the_input_is_read(tmp_path, monkeypatch, capsys, flags, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "input.png").write_text("no MAT file")
    assert main(["verify", "input.png", *flags]) == 2
    assert words in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["no MAT file"]


def test_matlab_has_a_plot_option(tmp_path):
    octave = Octave(tmp_path)
    identifier, message = octave.failure(
        """ctrl = LQRController(LTISystem('A', 1, 'B', 1), Polyhedron([1; -1], [4; 4]), -0.5);
        mptbridge.verify(ctrl, 'Plot', 'my set.png', 'Quiet', true);
        mptbridge.verify(ctrl, 'Plot', 'set.fig');"""
    )
    assert (octave.folder / "my set.png").read_bytes().startswith(b"\x89PNG")
    assert identifier == "mptbridge:input"
    assert ".png, .svg or .pdf" in message


def test_a_history_claims_no_more_than_its_one_nominal_run():
    """A disturbance can take this state out."""
    result = mptbridge.verify(ClosedLoop([box(-1, 1)], [0.5], [0], Ts=1), disturbance=0.6)
    titles = " ".join(ax.get_title() for ax in result.plot(start=[1], duration=3).axes).replace("\n", " ")
    assert "From [1], without the uncertainty: stays in the domain up to t = 3" in titles
