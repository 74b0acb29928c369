"""What each C function takes after its range of tasks, so that a call is checked before C trusts it.

    double                a number
    n                     a whole number, which is the size n
    double[k,n+1]         an array of that type and shape
    out double[k]         an array that the function writes to
    Int[k] in 0..r        indices from 0 to r - 1
    double[r] or None     an array or a null pointer
    (...)                 a struct, given as a tuple or as an object with the tuple `kernel_fields`

A size is the same wherever it appears in a call, and k is the number of tasks. The C functions themselves refuse a
size that their fixed buffers cannot hold.
"""

from typing import Any


def _polytopes(r: str, n: str = "n", rows: str = "") -> tuple[Any, ...]:
    """`rows` names the number of all their rows."""
    return f"double[{rows or 'rows_' + r},{n}+1]", f"Int[{r}]", f"Int[{r}]", r, n


def _boxed(r: str) -> tuple[Any, ...]:
    return _polytopes(r), f"double[{r},n]", f"double[{r},n]"


def _sets(r: str) -> list[tuple[Any, ...]]:
    """A list holds alternatives: here, intersections of one to four factors."""
    factors = [(_polytopes(f"r{f}"), f"Int[{r}] in 0..r{f}") for f in range(4)]
    return [("factors", *factors[:count]) for count in range(1, 5)]


_POINTS, _MEMBERS = "double[k,n]", "Int[k] in 0..r"
_INDEX = (
    _polytopes("r"),
    "double[axes,n]",
    "double[axes,slabs-1]",
    "uint8[axes,slabs,8*words]",
    "axes",
    "slabs",
    "words",
)
_LOOP = _INDEX, _polytopes("r", rows="cell_rows"), "double[r,n+1,n+1] or None", "double"
_FLOWS = "double[r,levels,n,n+1]", "double[r]", "Int[r] in 0..levels", "levels", "first"
_BASINS = "Int[r] in -1..basins", "double[basins,n,n+1]", _polytopes("basins", "n+1")
_ROWS = "double[m,n+1]", "double[n+1,m]", "m", "n"
_LAWS = _polytopes("r"), "double[r,n,n+1]", "double[r,n,n] or None"
_SUPPORTS = "out Int[m,n] in -1..m"
_OPEN = (
    *("Int[open] in 0..m", "double[open,vertices]", "out Int[open,192] in -1..m", "out bool[open,r]"),
    *("out Int[open]", "out double[open,n]", "bool[open]", "double[open]", "bool[open]"),
)
_BLOCKS = "float[blocks,n,64]", "blocks", "n"

SIGNATURES: dict[str, tuple[Any, ...]] = {
    # geometry
    "maximise": (
        *(_sets("r"), "n", _MEMBERS, _POINTS, "double[k]", "double", "double"),
        *("out double[k]", "out double[k,n]", "out Int[k,n+1]", "out double[k,n+1]"),
    ),
    "inscribed_balls": (_sets("k"), "n", "double", "double", "out double[k,n]", "out double[k]"),
    "find_redundant": (_polytopes("k"), "double", "double", "out bool[rows_k]"),
    "excess_in_members": (_polytopes("r"), _POINTS, _MEMBERS, "out double[k]"),
    "nearest_members": (_polytopes("r"), _POINTS, "out Int[k]", "out double[k]"),
    "first_holders": (_INDEX, _POINTS, "double", "out Int[k]"),
    "deepest_holders": (_INDEX, _POINTS, "double", "Int[k] or None", "out Int[k]", "out double[k]"),
    # simulation
    "acting_regions": (_LOOP, _POINTS, "out Int[k] in -1..r"),
    "simulate": (
        *(_LOOP, _FLOWS, _BASINS, "steps"),
        *("out double[k,n]", "out double[k]", "out Int[k]", "out double[k,steps,n] or None"),
    ),
    # checker
    "dual_bounds": (
        *(_sets("r"), "n", _MEMBERS, _POINTS, "bool[k]", "Int[k,n+1]", "double[k,n+1]"),
        *("double", "double", "out double[k]"),
    ),
    "parallel_bounds": (_sets("r"), "n", _MEMBERS, _POINTS, "double", "double", "out double[k]"),
    "close_pairs": (_boxed("k"), _boxed("r"), "double", "out bool[k,r]"),
    "unproven_pairs": (
        *(_ROWS, (*_LAWS, "double[r]", "vertices"), "Int[k] in 0..m", "double[k]", "double[k,vertices]"),
        *("double", "double", "out bool[k,r]"),
    ),
    # search
    "find_outflow": (
        _ROWS,
        (*_LAWS, "double[r,2*n]", "vertices"),
        _OPEN,
        "Int[k] in 0..open",
        "double",
        _SUPPORTS,
    ),
    "find_redundant_facets": (_ROWS, "double", "out Int[k,n] in -1..m", "out bool[m]"),
    "deepest_affordable": (_BLOCKS, "double[k,steps,n]", "steps", "double", "out Int[k]", "out double[k]"),
    "find_gauges": (("float[k,n,64]", "k", "n"), "double[cuts,n]", "cuts", "out float[k,1,64]"),
    "distinct_cuts": ("double[cuts,n]", "double[cuts,n]", "double[cuts]", "cuts", "n", "out bool[cuts]"),
}
