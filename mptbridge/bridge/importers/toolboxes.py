"""Objects of other toolboxes. They are known by their fields, so nothing is imported.

Laws come from the Hybrid Toolbox's `expcon` and PPOPT's `Solution`. Plants come from MATLAB's `ss` and `idss`, and
from the `StateSpace` of python-control and SciPy.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers.interface import Item
from mptbridge.bridge.mat.arrays import count, matrix, numbers, side_by_side, sized, whole
from mptbridge.bridge.mat.values import Record, decode, field, has_fields, is_empty, is_set
from mptbridge.bridge.parts.accounting import not_used, unknown_fields
from mptbridge.bridge.parts.laws import Extra, StoredLaw, affine_laws, first_wins, stacked_regions, widening
from mptbridge.bridge.parts.plants import StoredPlant, plant_from_arrays
from mptbridge.errors import InputError, printable
from mptbridge.model.parts import Costs
from mptbridge.model.validation import as_polytopes, real_array, sampling_time

NO_OBSERVER = "The controller has an observer, which is NOT verified: the law is taken to see the true state."
UNCONSTRAINED = "It is unconstrained, so it has no regions. Give its gain as F, with the plant's A and B."
TWO_NORM = (
    "It is a hybrid controller with a 2-norm cost, and how it compares the costs of overlapping regions "
    "is unsettled. Write its regions, laws and costs as a problem file."
)
# The fields that are read, that only repeat those, or that record how the law was designed.
_EXPCON_FIELDS = """H K F G i1 i2 nr nx nu ny npar ts norm Observer info islin ishyb ismpc isconstr lintracking
    sequence nvar thmin thmax rCheb model hysmodel name colors"""

_FIRST_MOVE = "The parameter is taken as the state, and the first decision variables as the input."
_LOCATED = "As in PPOPT, a region holds the states within {:g} of its rows (point_location_tolerance)."
_PPOPT_ATTRIBUTES = "program critical_regions is_overlapping point_location_tolerance"
_PPOPT_METHODS = "evaluate get_region get_region_overlap get_region_no_overlap is_inside evaluate_objective"
_PPOPT_TOLERANCE = 1e-5

_WITHOUT_STATES = ("tf", "zpk", "idtf", "TransferFunction", "ZerosPolesGain")
_NO_STATES = (
    "A transfer function does not tell which states the law reads. Give a state-space model in those."
)
# The fields that are read or refused, and those that only label the model or record how it was estimated.
_SS_FIELDS = """Data_ TimeUnit_ IOSize_ Name_ Notes_ UserData Version_ SamplingGrid_ InputName_ InputUnit_ InputGroup_
    OutputName_ OutputUnit_ OutputGroup_ a b c d e Ts Structure Delay InputDelay OutputDelay dx0 x0 u0 y0 Scaled
    StateName StatePath StateUnit Tags EstimationStatus EstimationOptions"""
_SS_ATTRIBUTES = "A B C D dt"


def recognise_expcon(value: Any) -> Item | None:
    if getattr(value, "classname", None) != "expcon" and not has_fields(value, "i1", "i2", "H", "K"):
        return None
    return Item("foreign", "expcon object of the Hybrid Toolbox", partial(_of_expcon, value))


def with_layout(law: StoredLaw, states: int, *, tracking: bool, hybrid: bool) -> StoredLaw:
    """Linear tracking reads `[x; previous u; reference]` and gives the change of u. Hybrid reads `[x; references]`."""
    previous = [Extra("u.previous", law.inputs or 0)] * tracking
    references = law.regions.dimension - states - sum(extra.size for extra in previous)
    if references < 0 or (references and not tracking and not hybrid):
        raise InputError(
            f"Its parameter has {law.regions.dimension} entries for {states} states, and what they are is "
            "unsettled. Write its regions and laws as a problem file."
        )
    extras = previous + [Extra("reference", references)] * (references > 0)
    return replace(law, extras=tuple(extras), incremental=tracking)


def _of_expcon(controller: Record) -> StoredLaw:
    def flag(name: str) -> Any:
        """Early releases have the flags at the top."""
        return controller.get(name) if name in controller else field(controller, "info", name)

    hybrid, linear = is_set(flag("ishyb")), is_set(flag("islin"))
    if is_set(flag("ismpc")) or hybrid == linear or (linear and is_empty(flag("lintracking"))):
        raise InputError(
            "It is not marked as a linear regulator, a linear tracking controller or a hybrid one, so the meaning "
            "of its parameter and its value is unsettled. Write its regions and laws as a problem file."
        )
    if hybrid and not np.array_equal(controller.get("norm"), [[np.inf]]):
        raise InputError(TWO_NORM)
    if not is_empty(flag("isconstr")) and not is_set(flag("isconstr")):
        raise InputError(UNCONSTRAINED)
    H = side_by_side("[H K]", controller.get("H"), controller.get("K"))
    first, last = (np.array(whole(name, numbers(name, controller.get(name)))) for name in ("i1", "i2"))
    is_ordered = len(first) == len(last) and (first <= last).all()
    if not is_ordered or last.max() > len(H) or (last - first).sum() > len(H):
        raise InputError("Its i1 and i2 do not number the rows of H. Build the controller again.")
    rows = [H[start - 1 : end] for start, end in zip(first, last, strict=True)]
    regions = stacked_regions(np.concatenate(rows), [len(part) for part in rows])
    r, n, m = len(regions), regions.dimension, count("nu", controller.get("nu"))
    k = count("nvar", flag("nvar")) if is_set(flag("sequence")) else m
    F = sized("F", matrix("F", controller.get("F"), n), r, k, n)
    moves = affine_laws(F, sized("G", numbers("G", controller.get("G")), r, k))
    law = StoredLaw(regions, moves, first_wins(regions), m)
    tracking = linear and is_set(flag("lintracking"))
    law = with_layout(law, count("nx", controller.get("nx")), tracking=tracking, hybrid=hybrid)
    observer = controller.get("Observer")
    has_observer = isinstance(observer[0] if isinstance(observer, list) and observer else observer, Record)
    Ts = sampling_time(numbers("ts", controller.get("ts")))
    caveats = unknown_fields("in the expcon", [controller, controller.get("info")], _EXPCON_FIELDS)
    return replace(law, Ts=Ts or None, caveats=(NO_OBSERVER,) * has_observer + caveats)


def recognise_ppopt(value: Any) -> Item | None:
    if not hasattr(value, "critical_regions"):
        return None
    return Item("foreign", "PPOPT solution", partial(decode, partial(_of_ppopt, value), "It"))


def _of_ppopt(solution: Any) -> StoredLaw:
    if not len(solution.critical_regions):
        raise InputError("It has no regions. Check that the problem is feasible, and solve it again.")
    for part in (solution, getattr(solution, "program", None), *solution.critical_regions):
        _require_own_methods(part)
    tolerance = float(getattr(solution, "point_location_tolerance", _PPOPT_TOLERANCE))
    regions = as_polytopes([(region.E, region.f) for region in solution.critical_regions], "E")
    regions = regions.inflate(widening(tolerance))
    moves = np.array([_optimiser(region) for region in solution.critical_regions])
    costs = _objective(solution.program, moves) if solution.is_overlapping else first_wins(regions)
    others = not_used("in the solution", getattr(solution, "__dict__", ()), _PPOPT_ATTRIBUTES)
    return StoredLaw(regions, moves, costs, caveats=(_FIRST_MOVE, _LOCATED.format(tolerance), *others))


def _require_own_methods(part: Any) -> None:
    for name in _PPOPT_METHODS.split():
        module = str(getattr(getattr(part, name, None), "__module__", ""))
        if hasattr(part, name) and not module.startswith("ppopt."):
            raise InputError(
                f"Its {type(part).__name__}.{name} is not PPOPT's own, and may apply another law than the stored one. "
                "If it does not, give a plain Solution with the same program and regions."
            )


def _optimiser(region: Any) -> Floats:
    """`[A b]` of all the decision variables, with any binary ones in their places."""
    continuous = np.column_stack([real_array("A", region.A), real_array("b", region.b)])
    if region.y_fixation is None:
        return continuous
    both = np.zeros((len(continuous) + len(region.y_indices), continuous.shape[1]))
    both[region.x_indices], both[region.y_indices, -1] = continuous, np.ravel(region.y_fixation)
    return both


def _objective(program: Any, moves: Floats) -> Costs:
    """`z' Q z / 2 + z' (H p + c)` at `z = moves @ [p; 1]`. The terms in p alone are the same in all regions."""
    k = moves.shape[1]
    Q = getattr(program, "Q", np.zeros((k, k)))
    form = moves.transpose(0, 2, 1) @ (Q @ moves / 2 + np.column_stack([program.H, program.c]))
    form = (form + form.transpose(0, 2, 1)) / 2
    return Costs(form[:, :-1, :-1], 2 * form[:, -1, :-1], form[:, -1, -1])


def is_matlab_model(value: Any) -> bool:
    return getattr(value, "classname", None) in ("ss", "idss", *_WITHOUT_STATES)


def plant_of_matlab_model(model: Record) -> StoredPlant:
    """From a saved `ss` or `idss` without delays, offsets or a descriptor matrix."""
    if model.classname in _WITHOUT_STATES:
        raise InputError(_NO_STATES)
    data = model.get("Data_")
    if not isinstance(data, Record) or is_empty(data.get("Ts")):
        raise InputError(
            f"This {model.classname} is an array of models, or in a layout that is not read. "
            "Save the A, B and Ts of one model."
        )
    if any(_is_nonzero(data.get(name)) for name in data if "Delay" in name):
        raise InputError(
            "The model has a delay. Make it part of the states with absorbDelay, or use --delay."
        )
    if any(_is_nonzero(data.get(name)) for name in ("dx0", "x0", "u0", "y0")):
        raise InputError("The model has offsets. Save A, B, Ts and the constant term f of A x + B u + f.")
    if model.classname == "idss":
        arrays = {name: field(data, "Structure", name, "Value_") for name in "ABCD"}
    else:
        arrays = {name: data.get(name.lower()) for name in "ABCD"}
    if not is_empty(E := data.get("e")) and not np.array_equal(numbers("E", E), np.eye(E.shape[0])):
        raise InputError("The model is in descriptor form. Save E\\A and E\\B as A and B, with Ts.")
    Ts = numbers("Ts", data.get("Ts"))
    plant = plant_from_arrays(arrays | {"Ts": None if np.array_equal(Ts, [[-1]]) else Ts})
    caveats = unknown_fields(f"in the {model.classname}", [model, data], _SS_FIELDS)
    if isinstance(unit := model.get("TimeUnit_"), str) and unit not in ("", "seconds"):
        caveats += (f"The plant's time is in {printable(unit)}, and so are all sampling times.",)
    if _is_nonzero(field(data, "Structure", "K", "Value_")):
        caveats += ("The idss has a noise model K, which is NOT verified.",)
    return plant.with_caveats(*caveats)


def _is_nonzero(value: Any) -> bool:
    if isinstance(value, Record):
        return any(_is_nonzero(value.get(name)) for name in value)
    return isinstance(value, np.ndarray) and bool(value.any())


def plant_of_python_model(model: Any) -> StoredPlant:
    """From any object with `A`, `B`, `C`, `D` and `dt`. A `dt` of True is an unspecified step."""
    if type(model).__name__.startswith(_WITHOUT_STATES):
        raise InputError(_NO_STATES)
    if not all(hasattr(model, name) for name in _SS_ATTRIBUTES.split()):
        raise InputError(
            "plant is neither a path, a mapping nor a StateSpace. "
            "Give a .mat file, or {'A': A, 'B': B, 'Ts': Ts}."
        )
    # For continuous time SciPy writes None, which to python-control is either time domain.
    if model.dt is None and not type(model).__module__.startswith("scipy."):
        raise InputError("The plant's dt is None. Set it to the sampling time, or to 0 for continuous time.")
    Ts = None if model.dt is True else model.dt or 0.0
    plant = plant_from_arrays({name: getattr(model, name) for name in "ABCD"} | {"Ts": Ts})
    if type(model).__module__.startswith(("control.", "scipy.")):
        return plant
    # Another class may keep a delay or a nonlinearity in further attributes.
    names = (name for name in getattr(model, "__dict__", ()) if not name.startswith("_"))
    return plant.with_caveats(*not_used("in the plant", names, _SS_ATTRIBUTES))
