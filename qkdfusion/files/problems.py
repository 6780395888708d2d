"""Problem files."""

import re
from typing import Any

import numpy as np
from scipy import sparse

from qkdfusion.errors import InputError
from qkdfusion.files.arrays import load_variables
from qkdfusion.files.cbf import read_cbf
from qkdfusion.files.paths import PathLike, reading, writing
from qkdfusion.problem.blocks import Block
from qkdfusion.problem.factored import Factored
from qkdfusion.problem.problem import Problem, blocks_of, constraints_of, is_in_blocks
from qkdfusion.problem.stacked import dense
from qkdfusion.support import checks
from qkdfusion.support.limits import require_dimension
from qkdfusion.support.linalg import Array

FORMAT_VERSION = 2

_STACKS = ("key", "operators", "kraus", "pinching")
_FIELDS = (*_STACKS, "values", "covariance", "radius", "lower", "upper", "exact", "digits")
_BLOCK_FIELD = re.compile(r"block(\d+)_(key|operators|kraus|pinching)")
_ALIASES = {"Klist": "kraus", "Zlist": "pinching", "Gamma": "operators", "gamma": "values"}


def require_version(arrays: dict[str, Any], newest: int) -> None:
    version = np.ravel(arrays.get("format_version", 1)).tolist()
    if len(version) != 1 or version[0] not in range(1, newest + 1):
        raise InputError(f"Its format_version is {version}, and this release reads up to {newest}. Upgrade qkdfusion.")


def _sparse_arrays(name: str, matrix: sparse.csr_array) -> dict[str, Array]:
    entries = matrix.tocoo(copy=True)
    entries.sum_duplicates()  # Also sorts them, so that one matrix has one spelling.
    return {f"{name}_rows": entries.row, f"{name}_columns": entries.col, f"{name}_entries": entries.data}


def _sparse_matrix(arrays: dict[str, Any], name: str, shape: tuple[int, int]) -> sparse.csr_array:
    entries = checks.real_vector(arrays[f"{name}_entries"], name, np.size(arrays[f"{name}_rows"]))
    position = np.ravel(arrays[f"{name}_rows"]), np.ravel(arrays[f"{name}_columns"])
    if any(index.dtype.kind not in "iu" for index in position):
        raise InputError(f"`{name}_rows` and `{name}_columns` must be arrays of integers.")
    return sparse.csr_array((entries, position), shape)


def problem_arrays(problem: Problem, dense_up_to: float = 0) -> dict[str, Array]:
    """Factored operators and a sparse covariance stay so, unless they have at most `dense_up_to` entries."""
    operators = constraints_of(problem).operators
    factors = operators.factors
    arrays: dict[str, Array] = {}
    for name in _FIELDS:
        value = getattr(problem, name)
        if value is operators and is_in_blocks(problem):
            for index, block in enumerate(blocks_of(problem)):
                parts = {part: dense(getattr(block, part)) for part in _STACKS}
                arrays |= {f"block{index}_{part}": array for part, array in parts.items() if array is not None}
        elif value is operators and factors is not None and np.prod(operators.shape) > dense_up_to:
            arrays |= {"operator_vectors": factors.vectors.T, "operator_shifts": factors.shifts}
            arrays |= _sparse_arrays("operator_weight", factors.weights)
        elif sparse.issparse(value):
            arrays |= _sparse_arrays(name, value) if len(operators) ** 2 > dense_up_to else {name: value.toarray()}
        elif value is not None:
            arrays[name] = np.flatnonzero(value) if name == "exact" else np.asarray(value)
    return arrays


def problem_from(arrays: dict[str, Any]) -> Problem:
    fields = {name: arrays[name] for name in _FIELDS if name in arrays}
    for whole, factored in (("operators", "operator_vectors"), ("covariance", "covariance_entries")):
        if whole in arrays and factored in arrays:
            raise InputError(f"It has both `{whole}` and `{factored}`. Keep one.")
    if "digits" in fields and np.size(fields["digits"]) == 1:
        fields["digits"] = np.ravel(fields["digits"])[0].item()
    if "operator_vectors" in arrays:
        vectors = checks.numeric(arrays["operator_vectors"], "operator_vectors")
        require_dimension(vectors.shape[1], "`operator_vectors`")
        shifts = checks.real_vector(arrays["operator_shifts"], "operator_shifts", np.size(arrays["operator_shifts"]))
        weights = _sparse_matrix(arrays, "operator_weight", (len(shifts), len(vectors)))
        fields["operators"] = Factored(np.ascontiguousarray(vectors.T), weights, shifts)
    if "covariance_entries" in arrays:
        fields["covariance"] = _sparse_matrix(arrays, "covariance", (np.size(arrays["values"]),) * 2)
    return Problem(**fields, blocks=_blocks_from(arrays))


def _blocks_from(arrays: dict[str, Any]) -> list[Block] | None:
    by_index: dict[int, dict[str, Any]] = {}
    for match in filter(None, map(_BLOCK_FIELD.fullmatch, arrays)):
        by_index.setdefault(int(match[1]), {})[match[2]] = arrays[match[0]]
    for index in range(len(by_index)):
        if "operators" not in by_index.get(index, {}):
            raise InputError(
                f"It lacks `block{index}_operators`. Number the blocks from 0, and give each its operators."
            )
    return [Block(**by_index[index]) for index in range(len(by_index))] or None


def _from_matlab(value: Any, is_square: bool) -> Any:
    """A stack of matrices, from a cell array, a single matrix, or MATLAB's usual (n, n, count)."""
    if sparse.issparse(value) or value.dtype == object:
        cells = [value] if sparse.issparse(value) else list(value.ravel(order="F"))
        for cell in cells:
            require_dimension(max(np.shape(cell), default=0), "A matrix in it")
        return cells
    if is_square and value.ndim == 3 and value.shape[0] == value.shape[1] != value.shape[2]:
        return np.moveaxis(value, 2, 0)
    if is_square and value.ndim == 4 and value.shape[0] == value.shape[1] and value.shape[2] != value.shape[3]:
        return np.moveaxis(value, (0, 1), (2, 3))
    return value[None] if value.ndim == 2 else value


def _tables_in_column_order(arrays: dict[str, Any]) -> dict[str, Any]:
    """Data in the shape of a cell array of operators, listed as its cells are."""
    cells = arrays.get("operators")
    if not isinstance(cells, np.ndarray) or cells.dtype != object:
        return {}
    names = [name for name in ("values", "lower", "upper") if np.shape(arrays.get(name, 0)) == cells.shape]
    return {name: dense(arrays[name]).ravel(order="F") for name in names}


def read_problem(path: PathLike, *, digits: int | None = None) -> Problem:
    """A problem from .npz, .mat or QICS's .cbf. The names Klist, Zlist, Gamma and gamma are understood too.

    `digits` says to how many significant digits the file's values were rounded.
    """
    with reading(path) as file:
        arrays: dict[str, Any] = {}
        for name, value in (read_cbf if file.suffix.lower() == ".cbf" else load_variables)(file).items():
            # In any case of letters: overlooking `Covariance` would turn a region into equalities.
            field = _ALIASES.get(name, name.lower() if name.lower() in _FIELDS else name)
            if arrays.setdefault(field, value) is not value:
                raise InputError(f"It gives `{field}` twice, once as `{name}`. Keep one.")
        require_version(arrays, FORMAT_VERSION)
        if file.suffix.lower() == ".mat":
            arrays |= _tables_in_column_order(arrays)
            arrays |= {name: _from_matlab(arrays[name], name != "kraus") for name in _STACKS if name in arrays}
        return problem_from(arrays if digits is None else arrays | {"digits": digits})


def write_problem(path: PathLike, problem: Problem) -> None:
    """Save a problem as .npz."""
    arrays: dict[str, Any] = problem_arrays(problem, dense_up_to=4e6)
    # A release that knew nothing of these would read other data, so it must refuse the file.
    is_new = is_in_blocks(problem) or problem.exact is not None or problem.digits is not None
    with writing(path, (".npz",)) as file:
        np.savez_compressed(file, format_version=FORMAT_VERSION if is_new else 1, **arrays)
