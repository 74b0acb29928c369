"""Linear plants as objects: MATLAB's `ss` and `idss`, and the `StateSpace` of python-control and SciPy."""

from typing import Any

import numpy as np

from mptbridge.bridge.mat.arrays import numbers
from mptbridge.bridge.mat.values import Record, field, is_empty
from mptbridge.bridge.parts.accounting import not_used, unknown_fields
from mptbridge.bridge.parts.plants import StoredPlant, plant_from_arrays
from mptbridge.errors import InputError, printable

_WITHOUT_STATES = ("tf", "zpk", "idtf", "TransferFunction", "ZerosPolesGain")
_NO_STATES = (
    "A transfer function does not tell which states the law reads. Give a state-space model in those."
)
# The fields that are read or refused, and those that only label the model or record how it was estimated.
_FIELDS = """Data_ TimeUnit_ IOSize_ Name_ Notes_ UserData Version_ SamplingGrid_ InputName_ InputUnit_ InputGroup_
    OutputName_ OutputUnit_ OutputGroup_ a b c d e Ts Structure Delay InputDelay OutputDelay dx0 x0 u0 y0 Scaled
    StateName StatePath StateUnit Tags EstimationStatus EstimationOptions"""
_ATTRIBUTES = "A B C D dt"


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
    caveats = unknown_fields(f"in the {model.classname}", [model, data], _FIELDS)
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
    if not all(hasattr(model, name) for name in _ATTRIBUTES.split()):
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
    return plant.with_caveats(*not_used("in the plant", names, _ATTRIBUTES))
