"""Close a loop. Only here do plant, law and memory merge: into areas, the dynamics in each, and their limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, lengths
from mptbridge.errors import MAX_REGIONS, InputError, name_regions
from mptbridge.geometry.batch_lp import has_interior, inscribed_balls, maximise
from mptbridge.geometry.difference import subtract
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT, GAP, ROUNDING
from mptbridge.model.frame import EVALUATOR, frame_if_bounded, rough_frame, value_ranges
from mptbridge.model.inclusion import Inclusion, box_support
from mptbridge.model.limits import Limits
from mptbridge.model.loop import Deviation, Loop, box_of, stack
from mptbridge.model.parts import Costs, Law, PiecewiseAffine

_FAR = 1e6  # in typical distances to a guard's facet: how far out a gap between guards is sought


@dataclass(frozen=True, eq=False)
class Closing:
    """An area is where one region of the law and one mode of the plant may act together.

    Like a region, it holds the measured state x + v. Areas are in the order in which MPT breaks ties: region by
    region, and within one the first mode first.
    """

    loop: Loop

    @cached_property
    def law(self) -> Law:
        """The law on the loop's whole state, within the working ranges of the blocks."""
        law, ends = self.loop.law, self.loop.working_ends
        read = law.regions.dimension
        # A product with the identity would turn -0 into 0, which changes the triangulation of the regions.
        if read == self.loop.states:
            return Law(law.regions, law.moves, law.costs)
        reading = stack(self.loop.nominal_maps[0], self.loop.reads)[:, : self.loop.states]
        ends[:read] = -np.inf, np.inf  # The regions are within those already.
        regions = Polytopes(np.c_[law.regions.A @ reading, law.regions.b], law.regions.rows)
        return Law(
            regions.intersect(box) if (box := box_of(ends)) else regions,
            np.concatenate([law.moves[..., :-1] @ reading, law.moves[..., -1:]], axis=2),
            law.costs and Costs(reading.T @ law.costs.H @ reading, law.costs.F @ reading, law.costs.g),
        )

    @cached_property
    def nominal(self) -> PiecewiseAffine:
        areas, region, mode = self._areas
        dynamics = self._through_law(np.array([maps["next"] for maps in self.loop.nominal_maps]))
        A, a, costs = dynamics[..., :-1], dynamics[..., -1], self.law.costs
        return PiecewiseAffine(areas, A, a, self.loop.Ts, costs and costs.take(region), region, mode)

    @cached_property
    def values(self) -> Floats:
        """(r, q, n + 1): the law's value in each area, as a map of `[x + v; 1]`."""
        return self.law.moves[self._areas[1]]

    @cached_property
    def inputs(self) -> Floats:
        """(r, m, n + 1): likewise, the input that the controller asks for."""
        return self._through_law(self.loop.nominal_maps[0]["u"][None])

    @cached_property
    def inclusion(self) -> Inclusion:
        uncertainty, noise, nominal = self.loop.uncertainty, self.loop.noise, self.nominal
        steps, on_errors = np.split(self._signal(("next",)), [self.loop.width], axis=-1)
        dynamics, on_value = self._through_law(steps), steps[..., self.loop.states : -1]
        A, a = dynamics[..., :-1], dynamics[..., -1]
        N = self._of_areas(on_value) @ self.values[:, None, :, :-1] if noise.any() else 0.0

        summands = [points for each in uncertainty.disturbances for points in each.summands()]
        if uncertainty.input_disturbance is not None:
            for j, ends in enumerate(uncertainty.input_disturbance):
                summands.append(self._of_areas(ends[:, None] * on_errors[:, :, None, :, j]))
        added = tuple(np.broadcast_to(s, (*a.shape[:2], *s.shape[-2:])) for s in summands if s.any())
        same_laws = np.array_equal(A, nominal.A[:, None]) and np.array_equal(a, nominal.a[:, None])
        is_nominal = same_laws and not noise.any() and not added
        return Inclusion(A, a, np.broadcast_to(N, A.shape), noise, added, bool(self.loop.Ts), is_nominal)

    @cached_property
    def limits(self) -> Limits:
        """Rows on the state and the law's value that keep the limits under every vertex and disturbance."""
        limits = self.loop.limits + ((self._plant_domain,) if self._guards_are_uncertain else ())
        return Limits.join([self._robust_rows(each) for each in limits if each.names], self.loop.width - 1)

    @property
    def modes_may_overlap(self) -> bool:
        """Whether the measured state does not tell the plant's mode, so that each law of an overlap may act."""
        return len(self.loop.plant.modes) > 1 and self._guards_are_uncertain

    @property
    def first_mode_matters(self) -> bool:
        """Whether a pair of a region and a mode is left out because the first mode acts on a border."""
        return len(self.loop.plant.modes) > 1 and bool(self._overruled.any())

    @cached_property
    def _maps(self) -> list[list[dict[str, Floats]]]:
        """For each mode, the signals at each of the P pairs of a plant's vertex and a corner of the gain error.

        The dynamics are linear in the plant and in the gains, so the products of their vertices span them.
        """
        plants, errors = self.loop.uncertainty.plants, self.loop.uncertainty.gain_error
        gains = [None] if errors is None else list(1 + np.array(list(product(*map(np.unique, errors)))))
        corners = list(product([None] if plants is None else list(plants), gains))
        modes = range(len(self.loop.plant.modes))
        return [[self.loop.maps(mode, Deviation(*corner)) for corner in corners] for mode in modes]

    def _signal(self, names: tuple[str, ...]) -> Floats:
        """(modes, P, size, columns)."""
        return np.array([[stack(maps, names) for maps in of_mode] for of_mode in self._maps])

    def _of_areas(self, of_modes: Floats) -> Floats:
        """One entry stands for all."""
        return of_modes if len(of_modes) == 1 else of_modes[self._areas[2]]

    def _through_law(self, maps: Floats) -> Floats:
        """From maps of `[state; value; 1]` (modes, ..., size, width) to maps of `[state; 1]` in each area."""
        values = self.values.reshape(len(self.values), *[1] * (maps.ndim - 3), *self.values.shape[1:])
        return substituted(self._of_areas(maps), values)

    @cached_property
    def _areas(self) -> tuple[Polytopes, Ints, Ints]:
        """The areas, and the region and the mode of each."""
        r = len(self.law.regions)
        if len(self.loop.plant.modes) == 1:
            return self._pairs, np.arange(r), np.zeros(r, dtype=int)
        region, mode = np.nonzero((self._occupied & ~self._overruled).T)
        return self._pairs.take(mode * r + region), region, mode

    @cached_property
    def _pairs(self) -> Polytopes:
        """For each mode in turn, the part of each region in which it may act."""
        regions, modes = self.law.regions, len(self.loop.plant.modes)
        r = len(regions)
        # Most pairs of a region and a mode are empty, and are no areas.
        if r * modes > 10 * MAX_REGIONS:
            raise InputError(f"{r:,} regions in {modes:,} modes are too many. Simplify the controller.")
        pairs = Polytopes.join(*(self._within_guard(mode) for mode in range(modes)))
        guards_read_law = any(mode.guard[:, self.loop.states : -1].any() for mode in self.loop.whole_modes)
        if self.law.costs and guards_read_law and not self._guards_are_uncertain:
            _refuse_masked_gaps(regions, pairs)
        return pairs

    @cached_property
    def _scaled_pairs(self) -> tuple[Polytopes, Floats] | None:
        """With their inscribed radii (modes, regions). None if they are unbounded."""
        if (frame := frame_if_bounded(self._pairs)) is None:
            return None
        pairs = frame.polytopes_in(self._pairs)
        return pairs, inscribed_balls(pairs)[1].reshape(-1, len(self.law.regions))

    @cached_property
    def _occupied(self) -> Mask:
        """(modes, regions): the pairs that may hold a state. A flat one counts, since the loop can land on it.

        A region in no mode keeps its first, to be counted as dropped.
        """
        shape = len(self.loop.plant.modes), len(self.law.regions)
        kept = self._scaled_pairs[1] > -FLAT if self._scaled_pairs else np.ones(shape, dtype=bool)
        kept[0] |= ~kept.any(axis=0)
        return kept

    @cached_property
    def _overruled(self) -> Mask:
        """(modes, regions): the flat pairs that lie within an earlier mode, which then acts in their place."""
        overruled = np.zeros_like(self._occupied)
        if self._guards_are_uncertain or not self._scaled_pairs:
            return overruled
        pairs, radii = self._scaled_pairs
        mode, region = np.nonzero(np.abs(radii) < FLAT)
        flat, earlier = np.nonzero(self._occupied[:, region].T & (np.arange(len(radii)) < mode[:, None]))
        mode, region, r = mode[flat], region[flat], radii.shape[1]
        if len(flat):
            # A pair that rounding has left empty is widened until it is not.
            own, other = pairs.take(mode * r + region), pairs.take(earlier * r + region)
            room = ROUNDING - radii[mode, region].clip(max=0)
            reach = maximise(own.inflate(room[own.owner]), other.A, other.owner).value - other.b
            within = np.maximum.reduceat(reach, other.starts) <= room + 10 * ROUNDING
            overruled[mode[within], region[within]] = True
        return overruled

    @cached_property
    def _guards_are_uncertain(self) -> bool:
        """Whether noise or an input error comes between what the law sees and what a guard tests."""
        loop, guards = self.loop, np.concatenate([of_mode[0]["guard"] for of_mode in self._maps])
        noisy = guards[:, : loop.states][:, loop.noise.any(axis=1)].any()
        return bool(noisy or (loop.uncertainty.on_input and guards[:, loop.width :].any()))

    @cached_property
    def _outer_rows(self) -> list[Mask]:
        """For each mode, which rows of its guard bound the plant's whole domain."""
        return _outer_rows([mode.guard for mode in self.loop.plant.modes])

    @property
    def _plant_domain(self) -> Limits:
        """Areas that are widened no longer keep the plant within its guards, so a limit must."""
        modes = zip(self.loop.plant.modes, self._outer_rows, strict=True)
        H = np.concatenate([mode.guard[outer] for mode, outer in modes])
        signals = ("x", "input", *self.loop.plant.reads[1:])
        return Limits(H[None], ("the plant's domain",) * len(H), signals)

    def _within_guard(self, mode: int) -> Polytopes:
        """The part of each region in which the mode's guard holds for some value of what is uncertain."""
        guard = self.loop.maps(mode)["guard"]
        if self._guards_are_uncertain:
            guard = guard[~self._outer_rows[mode]]
        if not len(guard):
            return self.law.regions
        rows = substituted(guard[:, : self.loop.width], self.law.moves)
        rows[..., -1] = -rows[..., -1] + (self._guard_slack(mode, guard) if self._guards_are_uncertain else 0)
        size = lengths(guard[:, : self.loop.width - 1])
        rows /= np.where(size > 0, size, 1)[:, None]
        # An input that saturates on the guard's edge leaves a row of rounding residue, which must not cut.
        # A slope that is small only because the states are large is no residue.
        effect = lengths(rows[..., :-1] * rough_frame(self.law.regions).scale)
        constant = (lengths(rows[..., :-1]) < ROUNDING) & (effect < EVALUATOR) | np.isinf(rows[..., -1])
        rows[constant, :-1] = 0
        rows[constant, -1] = np.where(rows[constant, -1] >= -EVALUATOR, 1, -1)
        return self.law.regions.intersect(Polytopes.uniform(rows))

    def _guard_slack(self, mode: int, guard: Floats) -> Floats:
        """(r, k): the most by which noise and input errors can lower each row of a guard, in each region."""
        uncertainty, n, m = self.loop.uncertainty, self.loop.states, self.loop.inputs
        on_input, slack = guard[:, self.loop.width :][:, :m], np.zeros((len(self.law.regions), len(guard)))
        slack += box_support(guard[:, :n], self.loop.noise)
        if uncertainty.input_disturbance is not None:
            slack += box_support(-on_input, uncertainty.input_disturbance)
        if uncertainty.gain_error is not None:
            acting = self.loop.nominal_maps[mode]["input"]
            sizes = np.abs(value_ranges(self.law.regions, substituted(acting, self.law.moves))).max(axis=2)
            sizes += np.abs(acting[:, :n]) @ np.abs(self.loop.noise).max(axis=1)
            weights = np.abs(on_input) * np.abs(uncertainty.gain_error).max(axis=1)
            slack += (weights * np.where(weights > 0, sizes[:, None], 0)).sum(axis=2)
        return slack

    def _robust_rows(self, limits: Limits) -> Limits:
        """A row for each vertex that changes the limited signal, moved in by the most that disturbances add."""
        uncertainty, signal, width = self.loop.uncertainty, self._signal(limits.signals), self.loop.width
        signal = signal[:1] if (signal == signal[:1]).all() else signal
        H = limits.H if len(limits.H) == 1 else limits.H[self._areas[1]]
        rows = H[:, None, :, :-1] @ self._of_areas(signal)
        offsets = H[:, None, :, -1] - rows[..., width - 1]
        on_input, on_state = np.split(rows[..., width:], [self.loop.inputs], axis=-1)
        if uncertainty.input_disturbance is not None:
            offsets -= box_support(on_input, uncertainty.input_disturbance)
        for each in uncertainty.disturbances if on_state.any() else ():
            offsets -= sum((on_state @ points.T).max(axis=-1) for points in each.summands())
        rows = np.concatenate([rows[..., : width - 1], offsets[..., None]], axis=-1)
        # `Limits.join` drops the rows that are the same for all vertices.
        return Limits(rows.reshape(len(rows), -1, width), limits.names * rows.shape[1])


def substituted(maps: Floats, values: Floats) -> Floats:
    """Maps of `[state; value; 1]` as maps of `[state; 1]`, where the value is `values @ [state; 1]`."""
    n = values.shape[-1] - 1
    return np.asarray(np.delete(maps, slice(n, -1), axis=-1) + maps[..., n:-1] @ values)


def _refuse_masked_gaps(regions: Polytopes, pairs: Polytopes) -> None:
    """Where a law's input lies in no mode, an overlapping region would wrongly seem to be in force."""
    frame = frame_if_bounded(regions)
    if frame is None:
        raise InputError(
            "The plant's domain limits the input, and the regions are unbounded or empty. "
            "Bound the states in the MPC problem, or give a plant without that domain with --plant."
        )
    regions, pairs = frame.polytopes_in(regions), frame.polytopes_in(pairs)
    whole, solid = np.flatnonzero(has_interior(regions, GAP)), np.flatnonzero(has_interior(pairs, GAP))
    owner: Ints = solid % len(regions)
    gaps, origin = subtract(regions.take(whole), pairs, (np.searchsorted(whole, owner), solid), GAP)
    for gap, region in enumerate(whole[origin]):
        if has_interior(pairs.take(solid[owner != region]).intersect(gaps.take(np.array([gap]))), GAP).any():
            raise InputError(
                f"The input of {name_regions([region])} leaves the plant's domain where other regions "
                "overlap it. Give a plant that is defined for all of the controller's inputs with --plant."
            )


def _outer_rows(guards: Sequence[Floats]) -> list[Mask]:
    """For each guard, the rows that all guards keep. Raises `InputError` unless the guards fill what those bound."""
    if len(guards) == 1:
        return [np.ones(len(guards[0]), dtype=bool)]
    n, H = guards[0].shape[1] - 1, np.concatenate(guards)
    everywhere = np.eye(n + 1)[-1:]
    members = Polytopes.of((np.r_[guard, everywhere] for guard in guards), n)
    frame = rough_frame(members)
    heights = np.broadcast_to(np.c_[H[:, :-1], -H[:, -1]], (len(guards), *H.shape))
    reach = value_ranges(members, heights)[..., 1]
    outer = reach.max(axis=0) <= FLAT * (np.abs(H[:, :-1]) @ frame.scale)

    gaps = frame.every_row_in(Polytopes.of([np.r_[H[outer], everywhere]], n))
    for guard in frame.every_row_in(members):
        beyond = (Polytopes.of([np.r_[guard[:row], -guard[row : row + 1]]], n) for row in range(len(guard)))
        gaps = Polytopes.join(*map(gaps.intersect, beyond))
        gaps = gaps.take(inscribed_balls(gaps, box=_FAR)[1] > FLAT)
        if not len(gaps):
            return np.split(outer, np.cumsum([len(each) for each in guards])[:-1])
    raise InputError(
        "The guards of the plant's modes leave gaps, into which noise or an input error could take it unseen. "
        "Extend the modes until they fill one convex domain."
    )
