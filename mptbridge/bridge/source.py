"""Open what the user gave, as the variables of a MAT file or as one value that an importer knows."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mptbridge.bridge.importers import registry
from mptbridge.bridge.importers.interface import File, Found, Importer
from mptbridge.bridge.importers.networks.onnx_file import networks_in
from mptbridge.bridge.importers.networks.weights import CELLS
from mptbridge.bridge.mat.matfile import is_mat, read_contents, variables_in
from mptbridge.bridge.mat.values import Cell
from mptbridge.errors import InputError, about
from mptbridge.model.origin import printable
from mptbridge.model.validation import real_array

_FILES = "a .mat file, a controller exported by MPT as code, or a network as .onnx, .h5, .keras or .nnet"
_PICKLES = (".pt", ".pth", ".pkl", ".pickle", ".joblib", ".ckpt")
_MEANT_AS_MAT = (b"# Created by Octave", b"# name:", b"Octave-1-", b"MATLAB ", b"version https://git-lfs")


@dataclass(frozen=True, eq=False)
class Source:
    label: str  # for messages
    file: str | None  # for the report
    variables: Mapping[str, Any]
    found: Sequence[Found] = ()  # its controllers, if it has no variables


def open_source(given: Any, wanted: str | None = None) -> Source:
    """Naming the one variable that is `wanted` can save decoding the others."""
    if isinstance(given, Mapping):
        variables = {str(name): _as_in_matlab(str(name), value) for name, value in given.items()}
        return Source("the mapping", None, variables)
    if not isinstance(given, str | os.PathLike):
        if not (found := recognise(registry.of_python_objects(), given)):
            raise InputError(
                f"A {type(given).__name__} cannot be loaded. Give a path, a mapping of arrays, a PPOPT solution, "
                "a scikit-learn MLPRegressor or a torch.nn.Sequential."
            )
        return Source("the object", None, {}, [found])
    file, label = File(Path(given), read_contents(given)), os.fspath(given)
    controllers = _controllers_in(file, label)
    stored = {} if controllers else variables_in(file.contents, given, wanted)
    return Source(label, printable(label), stored, controllers)


def _controllers_in(file: File, label: str) -> list[Found]:
    """Empty for a file that is meant as a MAT file, whose reader then says what is wrong with it."""
    suffix = file.path.suffix.lower()
    if is_mat(file.contents) or file.contents.startswith(_MEANT_AS_MAT):
        return []
    if suffix in _PICKLES:
        raise InputError(
            f"{label} is named as a pickle, which is never opened because it can run code. Export the "
            "network to ONNX, or load it in Python yourself and pass the object to mptbridge.load."
        )
    if suffix == ".onnx":
        with about(label):
            return networks_in(file)
    if found := recognise(registry.of_files(), file):
        return [found]
    if suffix not in (".mat", ""):
        raise InputError(f"{label} holds no controller in a form that is read. Give {_FILES}.")
    return []


def recognise(importers: Iterable[Importer], value: Any) -> Found | None:
    return next(filter(None, (importer.recognise(value) for importer in importers)), None)


def _as_in_matlab(name: str, value: Any) -> Any:
    """A list of arrays or of text is a cell, and so is any list of a network's layers."""
    if isinstance(value, str) or value is None:
        return value
    if isinstance(value, list | tuple):
        is_layers = name in (*CELLS, *CELLS.values())
        if is_layers or any(isinstance(entry, np.ndarray | str) for entry in value):
            return Cell(_as_in_matlab(f"An entry of {name}", entry) for entry in value)
    return np.atleast_2d(real_array(name, value))
