"""All importers, by the kind of value that they take. The first that recognises a value reads it."""

from mptbridge.bridge.importers import expcon, explicit_mpc, mpt2, mpt3, tables
from mptbridge.bridge.importers.interface import Importer
from mptbridge.bridge.importers.networks import weights

OF_MATLAB_VALUES: tuple[Importer, ...] = (mpt3, mpt2, explicit_mpc, expcon, weights, tables)
OF_CELLS: tuple[Importer, ...] = (tables,)
# These see all the variables of a MAT file together, as one struct.
OF_LOOSE_VARIABLES: tuple[Importer, ...] = (mpt2.LooseVariables(), weights, tables)


def of_files() -> tuple[Importer, ...]:
    """Imported on demand, like those of objects, so that a MAT file does not wait for them."""
    from mptbridge.bridge.importers.code import c_export, function_export
    from mptbridge.bridge.importers.networks import keras_file, nnet_file

    return keras_file, nnet_file, c_export, function_export


def of_python_objects() -> tuple[Importer, ...]:
    from mptbridge.bridge.importers import ppopt_solution
    from mptbridge.bridge.importers.networks import python_models

    return python_models, ppopt_solution
