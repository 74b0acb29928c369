"""One convex set around each attractor: which cuts to try, and when to stop."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mptbridge.arrays import Floats, Mask, lengths
from mptbridge.barrier.convex.carving import Plan, carve
from mptbridge.barrier.convex.hull import Hull, gauge
from mptbridge.barrier.convex.leaks import CentredField, shifted
from mptbridge.certificate.barriers import PlaneBarrier
from mptbridge.certificate.proposal import Proposal
from mptbridge.geometry.batch_lp import has_interior
from mptbridge.geometry.outline import hole_linings
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import CLEARANCE
from mptbridge.systems.dynamics import Dynamics
from mptbridge.systems.sampling import Simulator

_MOST_CENTRES = 12
_ENOUGH_FACETS = 1200  # a finer step would give a few times this many
_PRICE = 7e-5  # of a facet, as a share of the volume: refinement stops when the last gain is worth less


@dataclass(frozen=True, eq=False)
class _Found:
    barrier: PlaneBarrier
    volume: float

    @property
    def piece(self) -> Polytopes:
        return Polytopes.of([self.barrier.H], len(self.barrier.centre))


def search(simulator: Simulator, safe: Floats, restless: Floats, *, single: bool) -> Iterator[Proposal]:
    """`safe` are simulated states that stay, and `restless` the places where some were still moving."""
    dynamics = simulator.dynamics
    # Cutting the holes out of the envelope takes minutes in five dimensions or more.
    holes = dynamics.outline.holes if dynamics.states < 5 else hole_linings(dynamics.cells, dynamics.envelope)
    kept: list[_Found] = []
    for centre in _centres(simulator, holes, restless):
        if any(found.barrier(centre[None]) > 0 for found in kept):
            continue
        earlier = kept
        for hull in _grow(simulator, holes, centre, safe):
            piece = shifted(Polytopes.of([hull.rows[hull.facets]], len(centre)), -centre)
            # The sets stay disjoint, so that their volumes add up.
            apart = [old for old in earlier if not (single or has_interior(old.piece.intersect(piece)))]
            sets = [*apart, _Found(PlaneBarrier(piece.H, centre), hull.volume)]
            if _total(sets) > _total(kept):
                kept = sets
                yield _proposal(sets)


def _total(sets: list[_Found]) -> float:
    return sum(found.volume for found in sets)


def _proposal(sets: list[_Found]) -> Proposal:
    pieces = Polytopes.join(*(found.piece for found in sets))
    return Proposal(_total(sets), lambda: pieces, tuple(found.barrier for found in sets))


def _centres(simulator: Simulator, holes: Polytopes, restless: Floats) -> Floats:
    """A convex invariant set holds an equilibrium, though where states slide it may be no law's own."""
    dynamics = simulator.dynamics
    points, cell = simulator.equilibria
    stable = simulator.stable[cell]
    order = np.lexsort((-dynamics.cells.volumes[cell], ~stable))
    points = points[order[stable[order] | bool(len(restless))]]
    if len(restless):
        points = np.r_[points, restless.mean(axis=0, keepdims=True), restless[:1]]
    points = points[dynamics.envelope.polytopes.locate(points)[1] < -100 * CLEARANCE]
    points = points[holes.locate(points)[1] > 100 * CLEARANCE]
    points = points[dynamics.cells.polytopes.locate(points)[1] < CLEARANCE]
    centres = points[:0]
    for point in points:
        if len(centres) < _MOST_CENTRES and not (lengths(centres - point) < 0.02).any():
            centres = np.r_[centres, point[None]]
    return centres


def _grow(simulator: Simulator, holes: Polytopes, centre: Floats, safe: Floats) -> Iterator[Hull]:
    """Invariant hulls about the centre, each larger than the last."""
    dynamics = simulator.dynamics
    home = int(dynamics.cells.polytopes.locate(centre[None])[0][0])
    plan = _first_plan(simulator.spectra[home], dynamics.typical_speed)
    field = CentredField.about(dynamics, centre, 1e-3 * plan.decay)
    safe = _enough_safe_states(simulator, centre, safe) - centre
    if not len(safe):
        return
    room = _convex_room(dynamics, shifted(holes, centre), centre, safe)
    best: Hull | None = None
    held = 0

    def improves(poles: Floats, plan: Plan) -> Iterator[Hull]:
        nonlocal best, held
        hull = carve(field, poles, safe, plan, held or len(safe) // 50)
        if hull and (not best or hull.volume > best.volume):
            best, held = hull, int((gauge(hull.poles, safe) <= 1).sum())
            yield hull

    # One law acts in the centre's own cell, so this first set is quick and nearly certain.
    own = shifted(dynamics.cells.polytopes.take(np.array([home])), centre)
    if own.b.min() > 1e-3 and (core := carve(field, np.r_[room, _poles(own)], safe, plan, 0)):
        best, held = core, int((gauge(core.poles, safe) <= 1).sum())
        yield core
        if dynamics.states > 3 and held < 0.1 * len(safe):
            # The whole domain takes a while, so have something better to show if the time runs out.
            yield from improves(np.r_[room, core.poles[core.facets] / 3], replace(plan, home=home))

    failures = 0
    for level in range(4):
        before = best
        yield from improves(room, plan)
        if best is before or held < 0.7 * len(safe):
            yield from improves(room, replace(plan, home=home))
        while not level and held < 0.5 * len(safe) and (smaller := best):
            # Foreign laws ruin a start from the whole domain. Let them in a little at a time.
            yield from improves(np.r_[room, smaller.poles[smaller.facets] / 1.7], replace(plan, home=home))
            if best.volume < 1.1 * smaller.volume:
                break
        failures += best is before
        if failures == 2 or held > 0.99 * len(safe) or (best and len(best.facets) > _ENOUGH_FACETS):
            return
        if best and before and 1 < best.volume / before.volume < 1 + _PRICE * len(best.facets):
            return
        plan = replace(plan, turn=plan.turn / 2.5)


def _first_plan(spectrum: NDArray[np.complex128], typical_speed: float) -> Plan:
    """Steps short enough that Euler's method keeps most of every mode's damping."""
    if not len(spectrum) or spectrum.real.max() > -1e-9 * typical_speed:
        rate = max(np.abs(spectrum).max(initial=0), typical_speed)
        return Plan(0.15, rate, rate / 50)
    rate = np.abs(spectrum).max()
    turn = 0.6 * rate * (-spectrum.real / np.abs(spectrum) ** 2).min()
    return Plan(min(0.2, turn), rate, -spectrum.real.max())


def _enough_safe_states(simulator: Simulator, centre: Floats, safe: Floats) -> Floats:
    """Where few of the domain's states are safe, add some from ever closer to the centre."""
    for halving in range(1, 8):
        if len(safe) >= 400:
            break
        points = centre + (simulator.sample(2000, seed=halving) - centre) / 2**halving
        safe = np.r_[safe, points[simulator.run(points)[0]]]
    return safe


def _convex_room(dynamics: Dynamics, holes: Polytopes, centre: Floats, safe: Floats) -> Floats:
    """The poles of a convex part of the domain: each hole is shut out by the side of it that costs least."""
    constant = dynamics.constant
    room = _poles(shifted(dynamics.envelope.polytopes, centre), constant)
    for index in np.argsort(holes.excess(np.zeros((1, len(centre))))[0]):
        hole = holes.take(np.array([index]))
        if has_interior(
            hole.intersect(Polytopes.of([np.c_[room, np.ones(len(room))]], len(centre)).normalise())
        ):
            sides = _poles(Polytopes.of([-hole.H[hole.b < -10 * CLEARANCE]], len(centre)), constant)
            inside = safe[gauge(room, safe) <= 1]
            room = np.r_[room, sides[[(inside @ sides.T > 1).sum(axis=0).argmin()]]]
    return room


def _poles(polytope: Polytopes, constant: Mask | None = None) -> Floats:
    """Moved in by the clearance. Rows that limit only constant states, but for rounding, do so exactly."""
    poles = polytope.A / (polytope.b - CLEARANCE)[:, None]
    if constant is not None:
        poles[lengths(polytope.A * ~constant) < CLEARANCE / 10] *= constant
    return np.asarray(poles)
