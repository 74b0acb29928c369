"""A chain of shrinking polytopes that hold all the states of a certified set, and a Lyapunov function on the last.

Each stage moves every facet in as far as one long step along the dynamics allows. Where that stalls, the facets'
preimages under the laws that hold them back become further facets, or a sampled loop is followed exactly for
many steps.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, dot, lengths
from mptbridge.checker.convergence import Lyapunov, prove_convergence
from mptbridge.checker.multistep import mode_sequences, sole_law
from mptbridge.checker.patches import Patches, Reach
from mptbridge.checker.settling import Settling, Stage, gap_left
from mptbridge.checker.verdict import Refuted
from mptbridge.clock import OutOfWork, announce, work_limit
from mptbridge.geometry.batch_lp import drop_redundant
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT
from mptbridge.questions.extent import unit
from mptbridge.questions.minimal_set import PAD, LocalLaw, exact_stages, single_steps

_SETTLED = 0.02  # of the set's width in every state, as for a settling time
_SMALLEST = 1e-5  # the same: a final set that has no Lyapunov function by then gets none
_MOST_ROWS = 1500
_MOST_NUMBERS = 4e6  # in the whole chain
_FIRST_CHECKPOINT = 2e5  # of work, about a second. From then on, each doubling must pay
_PAYS = 2e-3  # the share of its size that the polytope must lose from one refinement to the next
_CRAWLING = 0.01  # a stage's gain, below which following the laws exactly is worth its cost
_GOOD_JUMP = 0.3  # a gain after which a fresh start, with fewer laws in reach, is cheaper than going on
_JUMP_ROOM = 1e-4  # of the width, beyond each bound: LPs over thin mode sequences end 1e-7 apart
_JUMP_WORK = 1.5  # in units of about a second. The checker spends as much again


class _Move(NamedTuple):
    stage: Stage
    gain: float  # the mean share by which the facets move in
    reach: Reach


class NestedSets:
    """`run` may be cut short at any time: `settling` holds what it has."""

    def __init__(self, patches: Patches, pieces: Polytopes, local: LocalLaw | None) -> None:
        self.patches, self.pieces, self.local = patches, pieces, local
        self.reference, n = patches.reference, pieces.dimension
        self.stages: list[Stage] = []
        self.lyapunov: Lyapunov | None = None
        self.sampled = self.reference.problem.time == "discrete"
        self.changes = self.reference.scaled.nominal_A - self.sampled * np.eye(n)
        inclusion = self.reference.problem.inclusion
        self.disturbed = bool(inclusion.summands or inclusion.noise.any())
        self.rounding_map = local.rounding_map if local else np.eye(n)
        self.angle = 0.5  # between facets, where the level sets are round
        axes = unit(local.offsets if local else np.eye(n))
        self.axes = self.normals = np.r_[axes, -axes]
        pace = np.abs(self.changes[patches.region]).sum(axis=2).max()
        self.step = self._allowed(0.7 * local.best_step() if local else 0.5 / max(pace, 1e-12))
        self._first_widths, self.size = self._widths(), 1.0  # the largest share of those that is left
        self._too_slow = False  # for the exact solution
        self.work = 0.0  # counts LPs, roughly

    @property
    def settling(self) -> Settling:
        return Settling(tuple(self.stages), self.lyapunov)

    def run(self) -> None:
        self._seed()
        self._try_lyapunov()
        idle, recent, usual = 0, 0.0, 0.0
        checkpoint, gained, next_jump = _FIRST_CHECKPOINT, 0.0, 0
        while idle < 4 and sum(stage.H.size for stage in self.stages) < _MOST_NUMBERS:
            announce("settling", cells=len(self.normals))
            for turn in range(4):
                move = self._advance(adapt=turn == 3)
                recent, gained, usual = recent + move.gain, gained + move.gain, max(0.97 * usual, move.gain)
                if self.size < (_SETTLED if self.lyapunov else _SMALLEST):
                    return
            if self._ends_at_minimal_set():
                return
            if move.gain < _CRAWLING and len(self.stages) >= next_jump:
                if (gain := self._jump()) > _CRAWLING:
                    idle, gained = 0, gained + gain
                    continue
                next_jump = 2 * len(self.stages) + 1
            if self.work > checkpoint:
                if gained < _PAYS * 3 or (self.size < _SETTLED and not self.disturbed):
                    break
                checkpoint, gained = 2 * self.work, 0.0
            refined = move.gain < max(0.3 * usual, _PAYS) and self._refine(move.reach)
            if move.gain < _PAYS / 4 and not refined:
                idle, recent = (idle + 1) * (recent < _PAYS), 0.0
        self._try_lyapunov()
        if self.local and self.disturbed and self.sampled and sole_law(self.patches) is None:
            for stage in single_steps(self.patches, self.local):
                self._take(stage)
            self._ends_at_minimal_set()

    def _advance(self, *, adapt: bool) -> _Move:
        """One stage. With `adapt`, a shorter and a longer step are tried too."""
        steps = {self._allowed(self.step * factor) for factor in ((0.5, 1, 1.5) if adapt else (1,))}
        move = max(map(self._move, sorted(steps, reverse=True)), key=lambda each: each.gain)
        self.step = move.stage.step
        if move.gain > 1e-6:
            self._take(move.stage)
        before, self.size = self.size, float((self._widths() / self._first_widths).max())
        if int(np.log2(before)) != int(np.log2(self.size)):
            self._try_lyapunov()
        return move

    def _allowed(self, step: float) -> float:
        return float(max(1, round(step))) if self.sampled else step

    def _widths(self) -> Floats:
        return np.asarray(self.patches.support(self.axes).reshape(2, -1).sum(axis=0).clip(min=FLAT))

    def _take(self, stage: Stage) -> None:
        self.patches = self.patches.within(stage.polytope)
        self.stages.append(stage)

    def _move(self, step: float) -> _Move:
        patches, normals = self.patches, self.normals
        self.work += len(normals) * (3 + len(patches.region) ** 0.5) + 300
        starts, reach = patches.support(normals), patches.reach(normals, step)
        left = gap_left(step, step, sampled=self.sampled)
        ends, new = reach.bound + left * (starts - reach.bound) + PAD, np.isinf(patches.stated(normals))
        # After a plain step, the checker compares a new row with the images alone.
        ends = np.where(new & (not left), ends, np.minimum(starts + PAD * new, ends))
        return _Move(Stage(np.c_[normals, ends], step, step), self._gain(starts, ends), reach)

    def _jump(self) -> float:
        """One stage of many exact steps, which takes no convex hull on the way. Returns its gain."""
        starts, stated = self.patches.support(self.normals), self.patches.stated(self.normals)
        best, gain, due, room = None, 0.0, 2.0, PAD + _JUMP_ROOM * self._widths().max()
        with suppress(OutOfWork), work_limit(_JUMP_WORK):
            for later in mode_sequences(self.patches):
                if later.steps < due:
                    continue
                due, ends = 1.4 * later.steps, np.fmin(stated, later.reach(self.normals, 1.0).bound + room)
                if not (found := self._gain(starts, ends)) >= gain:
                    break  # rounding has taken over
                best, gain = Stage(np.c_[self.normals, ends], 0.0, later.steps), found
                if gain > _GOOD_JUMP:
                    break
        if best and gain > _CRAWLING:
            self._take(best)
        return gain

    def _gain(self, starts: Floats, ends: Floats) -> float:
        """The mean share of the way to the middle by which the facets move in."""
        room = starts - self.normals @ np.mean(self.patches.box, axis=0)
        room = room.clip(min=_SETTLED * self._widths().max())
        return float(((starts - ends - PAD) / room).clip(0, 1).mean())

    def _seed(self) -> None:
        """The facets of the set and of the local law's region, and their preimages under the local law."""
        if len(self.pieces) == 1:
            self._add(self.pieces.A, self.angle / 4)
        if local := self.local:
            walls = self.reference.regions.polytopes[local.region][:, :-1]
            axes, states = local.root @ local.offsets, np.eye(len(local.moving))
            self._add(np.r_[walls, axes, -axes, states, -states], self.angle / 4)
            fresh = self.normals
            while len(fresh) and len(self.normals) < 40 * len(local.moving):
                fresh = self._add(self._turned(fresh, fresh @ local.change), self.angle)

    def _refine(self, reach: Reach) -> bool:
        """Whether many facets were added."""
        if len(self.normals) >= _MOST_ROWS or self.angle < 1e-3:
            return False
        held = np.flatnonzero(reach.region >= 0)
        normals = self.normals[held]
        changes = np.einsum("ri,rij->rj", normals, self.changes[reach.region[held]])
        many = len(self._add(self._turned(normals, changes), self.angle)) > len(normals) / 10
        self.angle *= 1 if many else 0.7
        return many

    def _turned(self, normals: Floats, changes: Floats) -> Floats:
        """Preimages under the long step, or under a longer one if that would hardly turn the facet."""
        own, change = normals @ self.rounding_map, changes @ self.rounding_map
        across = lengths(change - own * (dot(own, change) / dot(own, own))[:, None]) / lengths(own)
        stepped = normals + self.step * changes
        small = self.step * across < self.angle * lengths(stepped @ self.rounding_map) / lengths(own)
        sideways = changes - normals * (dot(own, change) / dot(own, own))[:, None]
        turned = normals + sideways * (1.1 * np.tan(self.angle) / across.clip(1e-9))[:, None]
        return np.concatenate([stepped, turned[small & (self.step * across > 1e-6)]])

    def _add(self, candidates: Floats, angle: float) -> Floats:
        """Take those that are at least this angle from every facet."""
        candidates = unit(candidates)
        rounded, near = unit(candidates @ self.rounding_map), np.cos(angle)
        open_ = (rounded @ unit(self.normals @ self.rounding_map).T).max(axis=1) < near
        chosen: list[int] = []
        while open_.any() and len(self.normals) + len(chosen) < _MOST_ROWS:
            chosen.append(int(open_.argmax()))
            open_ &= rounded @ rounded[chosen[-1]] < near
        self.normals = np.r_[self.normals, candidates[chosen]]
        return candidates[chosen]

    def _try_lyapunov(self) -> None:
        """The local law's own quadratic function, or else the one whose level set is the last polytope."""
        if not (local := self.local) or self.disturbed or self.lyapunov:
            return
        candidates = [Lyapunov(local.steady, local.root)]
        if self.stages:
            H = self.stages[-1].H
            H = H[lengths(H[:, :-1] - H[:, :-1][:, local.moving] @ local.offsets) < 1e-9]
            slopes = H[:, :-1][:, local.moving]
            room = (H[:, -1] - slopes @ local.steady[:, -1]).clip(0) / self._widths().max()
            # States may approach from one side only, while the function must be positive on all.
            for padded in (room + extra * room.max() for extra in (1e-3, 0.03, 0.3) if room.any()):
                ball = drop_redundant(Polytopes.of([np.c_[slopes, padded]], len(local.root)))
                steps = sorted({self._allowed(self.step * factor) for factor in (1, 0.25)})
                candidates += [Lyapunov(local.steady, ball.A / ball.b[:, None], step) for step in steps]
        for candidate in candidates:
            with suppress(Refuted):
                prove_convergence(self.patches, candidate)
                self.lyapunov = candidate
                return

    def _ends_at_minimal_set(self) -> bool:
        """Once one law acts under a disturbance, end the chain with a stage that follows that law exactly."""
        if not (self.local and self.disturbed) or self._too_slow or sole_law(self.patches) is None:
            return False
        before = len(self.stages)
        for stage in exact_stages(self.patches, self.local):
            self.stages[before:] = [stage]
        self._too_slow = len(self.stages) == before
        return not self._too_slow
