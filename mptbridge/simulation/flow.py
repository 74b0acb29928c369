"""One trajectory in continuous time: exact within each piece, with its crossings and Filippov's sliding."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq, nnls

from mptbridge.arrays import Floats, lengths
from mptbridge.errors import InputError
from mptbridge.geometry.tolerances import FLAT, GAP
from mptbridge.simulation.realisation import Realisation, Surface

_STRIDE = 0.02  # the distance that a step may cover
_TURN = 0.1  # the angle, or the logarithmic growth, that a step may cover
_MOST_STALLS = 5000
_BAND = 3 * GAP  # a slide ends this far beyond one of its pieces
_LEAK = 1e-6  # or when this share of the speed points off the surfaces

Sample = tuple[float, Floats, int | None]  # the time, the state, and its piece; None outside the domain


def flow(loop: Realisation, z: Floats, duration: float, longest_step: float) -> Iterator[Sample]:
    """Samples from time 0 until `duration`, or until the state is outside the domain."""
    t, piece, stalls = 0.0, loop.piece_at(z), 0
    crossings: list[tuple[int, Surface]] = []
    yield t, z, piece
    while piece is not None and t < duration:
        entered = t
        # A law is kept until just past its surface, so that time passes between switches.
        slack = max(loop.overrun(piece, z)[0], 0) + GAP / 2
        for t, z in _within(loop, piece, entered, z, duration, longest_step, slack):  # noqa: B020
            yield t, z, piece
        if t >= duration:
            return
        pace = max(np.abs(loop.piece(piece).A).max(), lengths(loop.value(piece, z)))
        stalls = stalls + 1 if (t - entered) * pace < 1e-2 else 0
        if stalls > _MOST_STALLS:
            raise InputError(
                f"The laws switch without end near time {t:.6g}, and no sliding motion fits them. "
                "Give a shorter duration, or simulate in discrete time."
            )
        crossings = [*crossings[-31:], (piece, loop.overrun(piece, z)[1])]
        piece = loop.piece_at(z)
        # Switches that pile up in finite time circle their limit, so the search for it widens as they go on.
        near = 10.0 ** min(stalls // 40 - 5, -2)
        if piece is not None and (slide := _find_slide(loop, crossings, piece, z, near)):
            for t, z in slide.follow(t, duration, longest_step):  # noqa: B020
                yield t, z, piece
            crossings.append(slide.exit(z)[1:])
            piece = loop.piece_at(z, reach=0.9 * _BAND)
    if piece is None and t > 0:
        yield t, z, None


def _within(
    loop: Realisation, piece: int, t: float, z: Floats, end: float, longest_step: float, slack: float
) -> Iterator[tuple[float, Floats]]:
    """Follow one piece's law until `end`, or until the state is `slack` beyond where it acts."""
    generator = np.r_[np.c_[loop.piece(piece).A, loop.piece(piece).a], np.zeros((1, len(z) + 1))]
    spectrum = np.linalg.eigvals(loop.piece(piece).A)
    # Fast decay needs short steps only until it has died out, so steps start short and double.
    step = _TURN / max(np.abs(generator).max(), _TURN / longest_step)
    longest_step = _TURN / max(np.abs(spectrum.imag).max(), spectrum.real.max(), _TURN / longest_step)

    def after(seconds: float) -> Floats:
        moved = expm(generator * seconds)
        return np.asarray(moved[:-1, :-1] @ z + moved[:-1, -1])

    def beyond(seconds: float) -> float:
        return loop.overrun(piece, after(seconds))[0] - slack

    while t < end:
        step = min(2 * step, longest_step, end - t)
        while lengths((target := after(step)) - z) > _STRIDE * max(1, float(lengths(z))):
            step /= 2
        probes = step * _suspect_shares(loop, piece, z, target, step)
        if loop.overrun(piece, target)[0] > slack:
            probes = np.r_[probes, step]
        if (outside := next((probe for probe in np.sort(probes) if beyond(probe) > 0), None)) is not None:
            crossing = brentq(beyond, 0, outside, xtol=1e-14 * outside, disp=False)
            yield t + crossing, after(crossing)
            return
        t, z = end if step == end - t else t + step, target
        yield t, z


def _suspect_shares(loop: Realisation, piece: int, start: Floats, stop: Floats, step: float) -> Floats:
    """Shares of a step at which the state may be out although both ends are in."""
    H = loop.piece(piece).rows
    first, last = (H[:, :-1] @ loop.value(piece, z) for z in (start, stop))
    grazed = (first > 0) & (last < 0) & (H[:, :-1] @ start + step * first > H[:, -1])
    peaks = first[grazed] / (first - last)[grazed]
    if not loop.costs:
        return np.asarray(peaks)
    # The middle of the chord's passage through each region that might be cheaper.
    regions = loop.regions
    room, rise = regions.b - regions.A @ start, regions.A @ (stop - start)
    share = room / np.where(np.abs(rise) > 1e-100, rise, 1e-100)
    enters = np.maximum.reduceat(np.where(rise < -1e-100, share, 0), regions.starts)
    exits = np.minimum.reduceat(np.where(rise < -1e-100, 1, share), regions.starts)
    passed = (enters > 0) & (enters < exits) & (exits < 1)
    return np.asarray(np.r_[peaks, (enters + exits)[passed] / 2])


@dataclass(frozen=True, eq=False)
class _Slide:
    """The mix of the laws of `pieces` that keeps the state on all the `surfaces`."""

    loop: Realisation
    pieces: list[int]
    surfaces: list[Surface]
    start: Floats

    def velocity(self, z: Floats) -> tuple[Floats, float]:
        """The best mix, and the share of the speed by which it misses the surfaces."""
        fields = np.array([self.loop.value(k, z) for k in self.pieces])
        normals = np.array([surface.linearise(z)[0] for surface in self.surfaces])
        across = normals @ fields.T / (lengths(fields).max() or 1)
        # Where surfaces meet, many mixes fit. A slight preference for the most even one keeps the field continuous.
        evenness = 1e-5 * np.eye(len(fields)) * (len(fields) > 2)
        rows = np.r_[np.ones((1, len(fields))), across, evenness]
        weights = nnls(rows, np.eye(len(rows))[0], maxiter=50 * len(fields))[0]
        weights /= weights.sum()
        return weights @ fields, float(lengths(across @ weights))

    def exit(self, z: Floats) -> tuple[float, int, Surface]:
        """The largest overrun among the pieces, with its piece and surface."""
        overruns = [(*self.loop.overrun(piece, z), piece) for piece in self.pieces]
        distance, surface, piece = max(overruns, key=lambda entry: entry[0])
        return distance, piece, surface

    def violation(self, z: Floats) -> float:
        """Positive where the slide is over."""
        return max(self.exit(z)[0] / _BAND, self.velocity(z)[1] / _LEAK) - 1

    def follow(self, t: float, end: float, longest_step: float) -> Iterator[tuple[float, Floats]]:
        from scipy.integrate import LSODA

        if lengths(self.velocity(self.start)[0]) * (end - t) < FLAT:  # held at a point
            yield from ((time, self.start) for time in (min(t + longest_step, end), end))
            return
        accuracy = {"max_step": longest_step, "rtol": 1e-9, "atol": 1e-10}
        solver = LSODA(lambda _, z: self.velocity(z)[0], t, self.start, end, **accuracy)
        while solver.status == "running" and solver.step() is None:
            if self.violation(solver.y) > 0:
                yield self._last_point(solver.dense_output(), solver.t_old, solver.t)
                return
            yield solver.t, solver.y.copy()

    def _last_point(self, path: Callable[[float], Floats], early: float, late: float) -> tuple[float, Floats]:
        if self.violation(path(early)) >= 0:
            return early, path(early)
        t = brentq(lambda t: self.violation(path(t)), early, late, xtol=1e-13 * (late - early), disp=False)
        return t, path(t)


def _find_slide(
    loop: Realisation, crossings: list[tuple[int, Surface]], entering: int, z: Floats, near: float
) -> _Slide | None:
    """The slide that the latest crossings (piece left, surface) amount to, if they lead back to a piece.

    Only crossings whose piece and surface are within `near` of `z` count.
    """
    recent: list[tuple[int, Surface]] = []
    for piece, surface in reversed(crossings):
        if abs(surface.linearise(z)[1]) > near or loop.overrun(piece, z)[0] > near:
            break
        recent.append((piece, surface))
    tried = 1
    for count in range(len(recent), 1, -1):
        pieces, surfaces = sorted({k for k, _ in recent[:count]}), [each for _, each in recent[:count]]
        if len(pieces) not in (1, tried) and entering in pieces:
            tried = len(pieces)
            normals, distances = zip(*(surface.linearise(z) for surface in surfaces), strict=True)
            shift = np.linalg.lstsq(np.array(normals), np.array(distances), rcond=1e-4)[0]
            slide = _Slide(loop, pieces, surfaces, z - shift)
            if lengths(shift) < 10 * near and slide.violation(slide.start) < -0.5:
                return slide
    return None
