"""Where do the states of a certified set end up?"""

from contextlib import suppress
from dataclasses import replace
from time import monotonic

from mptbridge import clock
from mptbridge.checker.checker import Checker
from mptbridge.checker.patches import Patches
from mptbridge.checker.reference import Reference
from mptbridge.checker.settling import Settling, Stage, prove_settling
from mptbridge.checker.verdict import Refuted
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.questions.counterexamples import Runs
from mptbridge.questions.extent import corners_of, volume_of
from mptbridge.questions.home import Home
from mptbridge.questions.resting import is_kept_moving, repelling_equilibrium, two_equilibria
from mptbridge.questions.shrinking import Shrinking
from mptbridge.results.result import Result
from mptbridge.search.selection import EARLY_ENDS, stop_for

_SEARCH_PART = 0.6  # of the time for settling; the checker needs the rest


def with_settling(result: Result, deadline: float) -> Result:
    """If nothing smaller is proven in time, the final set is the set itself."""
    if not (certificate := result._certificate):
        return result
    reference, pieces = Checker(result._problem, certificate.frame).reference, certificate.pieces
    runs, distance, stop = Runs(result._problem), None, "interrupted"
    found, passed = Settling(()), list[Stage]()
    try:
        if result.stop != "interrupted":
            with clock.time_limit(deadline - monotonic()):
                found, stop = _shrink(reference, pieces, runs)
                distance = prove_settling(reference, pieces, found, passed)
    except EARLY_ENDS as cause:
        stop = stop_for(cause)
    except Refuted as refusal:
        stop = f"the checker refused the proof, because {refusal}"

    settling = Settling(tuple(passed), None if distance is None else found.lyapunov)
    final = settling.final_set(reference, pieces)
    lower, upper = corners_of(final, certificate.frame)
    result = replace(
        result,
        _settling=settling,
        _other_sets={**result._other_sets, "final": final},
        final_volume=volume_of(final, certificate.frame).value if settling.stages else result.volume,
        final_lower=tuple(lower.tolist()),
        final_upper=tuple(upper.tolist()),
        settling_steps=round(settling.duration) if runs.Ts else None,
        settling_time=settling.duration * (runs.Ts or 1),
        settling_stop=stop,
    )
    if distance is not None:
        return replace(result, converges=True, convergence_error=distance)
    return _with_evidence_against_convergence(result, runs)


def _with_evidence_against_convergence(result: Result, runs: Runs) -> Result:
    if is_kept_moving(result._problem):
        return replace(result, converges=False)
    with suppress(*EARLY_ENDS):
        for witness in (two_equilibria, repelling_equilibrium):
            if (states := witness(runs, result.contains)) is not None:
                return replace(result, converges=False, equilibria=tuple(states.ravel().tolist()))
    return result


def _shrink(reference: Reference, pieces: Polytopes, runs: Runs) -> tuple[Settling, str]:
    patches = Patches.of(reference, pieces).inhabited()
    home = Home.of(patches, pieces, runs.loops.nominal)
    shrinking = Shrinking(patches, reference.frame.every_row_in(pieces), home)
    try:
        with clock.time_limit(_SEARCH_PART * clock.remaining()):
            shrinking.run()
    except EARLY_ENDS as cause:
        return shrinking.settling, stop_for(cause)
    return shrinking.settling, "finished"
