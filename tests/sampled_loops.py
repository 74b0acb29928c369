"""Sampled loops for the tests, and a simulation that shares no code with the product."""

from itertools import product

import numpy as np
from scipy.linalg import solve_discrete_are

from mptbridge import ClosedLoop


def box(lower, upper):
    n = len(lower)
    return np.c_[np.r_[np.eye(n), -np.eye(n)], np.r_[upper, np.negative(lower)]]


def unit_box(n):
    return box(-np.ones(n), np.ones(n))


def scalar(*pieces, costs=None, Ts=1):
    """From (lower, upper, gain, offset) for each interval, and (H, F, g) for each cost."""
    lower, upper, gain, offset = np.array(pieces, dtype=float).T
    regions = [box([low], [high]) for low, high in zip(lower, upper, strict=True)]
    if costs is not None:
        H, F, g = np.array(costs, dtype=float).T
        costs = H[:, None, None], F[:, None], g
    return ClosedLoop(regions, gain[:, None, None], offset[:, None], Ts=Ts, costs=costs)


def intervals(result):
    """The pieces of a scalar result, as sorted rows [lower, upper]."""
    ends = [(b / A[:, 0], A[:, 0] > 0) for A, b in result.polytopes]
    return np.array(sorted([x[~upper].max(), x[upper].min()] for x, upper in ends))


def matrix(random, n, radius):
    A = random.normal(size=(n, n))
    return A * radius / np.abs(np.linalg.eigvals(A)).max()


def chambers(random, n, walls):
    """The unit box cut by random planes. Some chambers are empty."""
    planes = np.c_[random.normal(size=(walls, n)), random.uniform(-0.5, 0.5, walls)]
    return [np.r_[unit_box(n), planes * np.array(signs)[:, None]] for signs in product((1, -1), repeat=walls)]


def jumping(random, n):
    regions = chambers(random, n, 2)
    A = [matrix(random, n, random.uniform(0.3, 0.9)) for _ in regions]
    return ClosedLoop(regions, A, random.normal(size=(4, n)) * random.choice([0, 0.1, 0.3]), Ts=1)


def singular(random, n):
    """Some regions map flat onto the guard x1 = 0 or onto the boundary, and the laws jump across the guards."""
    walls = np.eye(n + 1)[: min(n, 2)]
    regions = [np.r_[unit_box(n), walls * np.array(s)[:, None]] for s in product((1, -1), repeat=len(walls))]
    A = np.array([matrix(random, n, random.uniform(0.4, 1.0)) for _ in regions])
    a = random.normal(size=(len(regions), n)) * 0.2
    flat = np.flatnonzero(random.random(len(regions)) < 0.5)
    A[flat, 0], a[flat, 0] = 0, random.choice([0, 0, 1, -1], len(flat))
    return ClosedLoop(regions, A, a, Ts=1)


def holed(random, n):
    """One law on a grid of boxes, a few of which are missing."""
    edges = np.array([-1, -0.6, 0.5, 1])
    cells = [
        np.array(c) for c in product(range(3), repeat=n) if set(c) == {1} or random.random() > 0.6 / n**2
    ]
    A = matrix(random, n, random.uniform(0.5, 0.9))
    return ClosedLoop(
        [box(edges[c], edges[c + 1]) for c in cells], [A] * len(cells), np.zeros((len(cells), n)), Ts=1
    )


def saturated(random, n, radius=None, reference=False):
    """A plant under a saturated LQR law. With `reference`, the last state is a constant set point."""
    k = n - reference
    A, B = matrix(random, k, radius or random.uniform(0.8, 1.3)), random.normal(size=(k, 1))
    P = solve_discrete_are(A, B, np.eye(k), np.eye(1))
    K = -np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)
    if reference:
        A, B, K = np.pad(A, (0, 1)), np.r_[B, [[0]]], np.c_[K, random.uniform(0.2, 1)]
        A[-1, -1] = 1
    limit = random.uniform(0.1, 0.5)
    walls = [np.r_[np.c_[K, limit], np.c_[-K, limit]], np.c_[-K, -limit], np.c_[K, -limit]]
    regions = [np.r_[unit_box(n), H] for H in walls]
    return ClosedLoop(regions, [A + B @ K, A, A], np.outer([0, limit, -limit], B), Ts=1)


def stored(random, n):
    """A continuous law as a solver stores it: rows and laws that are off in the ninth digit."""
    loop = saturated(random, n)
    regions = [H + 1e-9 * random.normal(size=H.shape) for H in loop.regions]
    return ClosedLoop(regions, loop.A + 1e-9 * random.normal(size=loop.A.shape), loop.a, Ts=1)


def tracking(random, n):
    return saturated(random, max(n, 2), random.uniform(0.5, 0.95), reference=True)


def spiral(random, n):
    n, angle = max(n, 2), random.uniform(0.05, 1)
    A = np.diag(random.uniform(-0.9, 0.9, n))
    A[:2, :2] = random.uniform(0.9, 0.995) * np.array(
        [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    )
    shear = np.eye(n) + 0.3 * random.normal(size=(n, n))
    return ClosedLoop([unit_box(n)], [shear @ A @ np.linalg.inv(shear)], [np.zeros(n)], Ts=1)


def competing(random, n, curvature=0.0):
    """Two partitions of the same box, and costs that choose between them."""
    regions = chambers(random, n, 1) + chambers(random, n, 1)
    A = [matrix(random, n, random.uniform(0.3, 0.9)) for _ in regions]
    costs = curvature * random.normal(size=(4, n, n)), random.normal(size=(4, n)), 0.3 * random.normal(size=4)
    return ClosedLoop(regions, A, 0.15 * random.normal(size=(4, n)), Ts=1, costs=costs)


def curved(random, n):
    return competing(random, n, curvature=0.1)


KINDS = [jumping, singular, holed, saturated, stored, tracking, spiral, competing, curved]


def successors(loop, states, random):
    """The next states, and which were in the domain. On a facet, either region is taken at random."""
    excess = np.array(
        [((states @ H[:, :-1].T - H[:, -1]) / np.linalg.norm(H[:, :-1], axis=1)).max(1) for H in loop.regions]
    ).T
    least = excess.min(axis=1, keepdims=True)
    score = random.random(excess.shape)
    if loop.costs:
        score = (
            np.einsum("pi,rij,pj->pr", states, loop.costs.H, states) + states @ loop.costs.F.T + loop.costs.g
        )
    region = np.where(excess <= np.maximum(least, 0) + 1e-12, score, np.inf).argmin(axis=1)
    return np.einsum("pij,pj->pi", loop.A[region], states) + loop.a[region], least[:, 0] <= 1e-7


def judged(loop, result, samples=1500, steps=150):
    """How many trajectories leave the set, and the share of the states that stay which it holds."""
    random = np.random.default_rng(0)
    starts = random.uniform(-1, 1, (samples, loop.states))
    held = result.contains(starts)
    # States on the boundary show a false set first.
    inner, outer = starts[held][:300], 1.5 * np.sign(starts[held][:300]) * random.uniform(0.7, 1, loop.states)
    for _ in range(30):
        middle = (inner + outer) / 2
        inside = result.contains(middle)[:, None]
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    states = np.r_[starts, inner]
    claimed = np.r_[held, np.ones(len(inner), dtype=bool)]
    stays, escaped = np.ones(len(states), dtype=bool), np.zeros(len(states), dtype=bool)
    for step in range(steps):
        if result.certified and (step < 8 or not step % 15):
            escaped |= claimed & (result.h(states) < -1e-6)
        states, inside = successors(loop, states.clip(-5, 5), random)
        stays &= inside
    escapes = int((escaped | (claimed & ~stays)).sum())
    return escapes, held[stays[:samples]].mean() if stays[:samples].any() else 1.0


def notched(random, n):
    """A slow, stable loop on a box that lacks some of its corners. States take hundreds of steps to pass them."""
    edges = np.array([-1, -0.5, 0.5, 1])
    cells = [np.array(c) for c in product(range(3), repeat=n) if 1 in c or random.random() > 0.5]
    A = np.eye(n) - 0.005 * (np.diag(random.uniform(0.5, 1.5, n)) + 0.15 * random.normal(size=(n, n)))
    return ClosedLoop(
        [box(edges[c], edges[c + 1]) for c in cells], [A] * len(cells), np.zeros((len(cells), n)), Ts=1
    )


def close_loop(system):
    """The nominal closed loop, with its law and plant no longer apart."""
    closed = system.closing.nominal
    return ClosedLoop(closed.regions, closed.A, closed.a, Ts=closed.Ts, costs=closed.costs)
