"""The main call: from a system to a checked result."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from time import monotonic
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mptbridge import clock
from mptbridge.certificate.checker import Checker
from mptbridge.certificate.proposal import Findings, Proposal
from mptbridge.certificate.result import Result
from mptbridge.certificate.selection import EARLY_ENDS, Selection, stop_for
from mptbridge.errors import InputError
from mptbridge.options import pose, require_choice, require_positive
from mptbridge.progress import Progress, announce, listening
from mptbridge.solver import require_solver
from mptbridge.systems.dynamics import Dynamics, prepare
from mptbridge.systems.forms import System

_STOP_REASONS = {
    "time limit": "the time limit was reached",
    "memory limit": "memory ran out",
    "numerical limit": "the geometry became too degenerate to compute with",
    "interrupted": "the run was interrupted",
}


def verify(
    system: System,
    *,
    time: str | None = None,
    method: str = "auto",
    alpha: float | None = None,
    conversion: str | None = None,
    time_limit: float = 300.0,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    safe_set: Any = None,
    convex: bool = False,
    solver: str = "highs",
    progress: Callable[[Progress], object] | None = None,
) -> Result:
    """Find a set of states that the closed loop never leaves, and certify it.

    Args:
        time: 'discrete' or 'continuous'. The default is the system's own; `method='paper'`, `alpha` and
            `conversion` imply 'continuous'.
        method: 'auto' grows the set as far as it pays. 'paper' stops at the first valid barrier.
        alpha: the rate in the paper's barrier condition. It selects `method='paper'`.
        conversion: 'zoh' or 'euler', for a sampled system in continuous time.
        time_limit: seconds, after which the best set so far is returned. Ctrl-C does the same.
        lower, upper: state bounds, one number or one a state. Infinite entries are no bounds.
        safe_set: a polyhedron to stay in, as `(A, b)`, `[A b]` or a `polytope.Polytope`.
        convex: return one convex polytope, even if a union would be larger.
        solver: for the barrier LPs: 'highs', or any LP solver that CVXPY has.
        progress: called with a `Progress` as the work goes on.

    Finding no set is no error: see `Result.certified` and `Result.reason`. Bad input raises `InputError`.
    """
    start = monotonic()
    require_choice("method", method, ("auto", "paper"))
    require_positive("The time limit", time_limit, finite=False)
    if alpha is not None:
        require_positive("alpha", alpha, finite=True)
        method = "paper"
    if method == "paper" and time == "discrete":
        raise InputError(
            "The paper's method and alpha are for continuous time. Drop them, or the discrete time."
        )
    if method == "paper" and convex:
        raise InputError("The paper's method cannot keep a set convex. Use the 'auto' method, without alpha.")
    problem = pose(
        system, "continuous" if method == "paper" and not time else time, conversion, lower, upper, safe_set
    )
    solver = require_solver(str(solver))

    result = Result(_problem=problem, _certificate=None, method=method, stop="finished")
    with clock.time_limit(time_limit - (monotonic() - start)), listening(progress):
        try:
            announce("preparing")
            dynamics = prepare(problem)
            selection, findings = Selection(Checker(problem, problem.frame), dynamics.volume), Findings()
        except EARLY_ENDS as cause:
            stop = stop_for(cause)
            result = replace(
                result, stop=stop, reason=f"{_STOP_REASONS[stop]} while the regions were being prepared"
            )
        else:
            selection.run(_search(dynamics, findings, method, alpha, convex, solver))
            result = _conclude(result, dynamics, selection, findings)
    return replace(result, seconds=monotonic() - start)


def _search(
    dynamics: Dynamics, findings: Findings, method: str, alpha: float | None, convex: bool, solver: str
) -> Iterable[Proposal]:
    if dynamics.problem.time == "discrete":
        from mptbridge.sampled.search import search as sampled_search

        return sampled_search(dynamics, findings, convex=convex)
    if method == "paper":
        from mptbridge.barrier.paper import search as paper_search

        return paper_search(dynamics, findings, alpha=alpha, solver=solver)
    from mptbridge.barrier.auto import search as auto_search

    return auto_search(dynamics, findings, convex=convex, solver=solver)


def _conclude(result: Result, dynamics: Dynamics, selection: Selection, findings: Findings) -> Result:
    frame, best = dynamics.problem.frame, selection.best
    reasons = [_STOP_REASONS.get(selection.stop, ""), findings.obstacle]
    if selection.objection:
        reasons.append(f"the checker refused a proposal, because {selection.objection}")
    leaving = findings.leaving_state
    result = replace(
        result,
        stop=selection.stop,
        reason="; ".join(filter(None, reasons)) or "the search found no set",
        regions=len(dynamics.problem.loop.regions),
        dropped_regions=dynamics.dropped,
        leaving_state=None if leaving is None else tuple(frame.points_out(leaving).tolist()),
        leaving_step=findings.leaving_step,
    )
    if findings.ceiling is not None:
        missing = (
            0 if best and best.proposal.maximal else findings.ceiling - (best.proposal.volume if best else 0)
        )
        result = replace(result, missing_share=max(0.0, missing / dynamics.volume))
    if findings.safe_states is not None:
        result = replace(result, estimated_safe_share=len(findings.safe_states) / findings.simulated)
    if not best:
        return result

    proposal = best.proposal
    result = replace(
        result,
        _certificate=best.certificate,
        reason=result.reason if result.time == "discrete" and not proposal.maximal else "",
        maximal=proposal.maximal,
        volume=float(proposal.volume * frame.scale.prod()),
        domain_share=min(1.0, proposal.volume / dynamics.volume),
        margin=best.verdict.margin if best.verdict.margin != np.inf else None,
        residual=best.verdict.residual,
        alpha=proposal.alpha,
        cells=sum(map(len, proposal.barriers)),
    )
    if findings.safe_states is not None and len(findings.safe_states):
        held = result.contains(frame.points_out(findings.safe_states))
        result = replace(result, estimated_coverage=float(held.mean()))
    return result
