"""Binary containers and Python objects as tables. Nothing here loads a pickle."""

import contextlib
import dataclasses
import importlib
import itertools
import json
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import Any

import numpy as np

from .. import limits, names
from ..cells import is_missing
from ..sheet import Sheet, unique_headers
from ..text.decoding import read_small_text
from ..text.delimited import parse_blocks
from ..units import split_unit

_MATLAB_OBJECTS = (
    "MATLAB objects such as timetables, which only MATLAB can open; export them with "
    "writetimetable or writetable"
)
_MATRIX_CELLS, _PACKET_SAMPLES = 9, 32  # the longest lists that a record may hold
_HEADER_LIST = r"(columns?|cols|headers?|names|labels|channels|fields)$"


def optional_module(name: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise RuntimeError(
            f"{purpose} need {name.partition('.')[0]}: pip install 'estimation[formats]'"
        ) from None


@contextlib.contextmanager
def unreadable_as(path: object, kind: str) -> Iterator[None]:
    """Parsers raise all sorts of errors on a damaged file; users need only one."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        if isinstance(error, ValueError) and str(error).startswith(str(path)):
            raise
        raise ValueError(f"{path} is not a readable {kind}: {str(error)[:200]}") from error


def check_archive(path: Path, archive: zipfile.ZipFile) -> None:
    limits.check_size(path, sum(item.file_size for item in archive.infolist()), limits.FILE_BYTES)


def read_numpy(path: Path) -> dict[str, Sheet]:
    with unreadable_as(path, "NumPy file"), path.open("rb") as file:
        content = np.load(file, allow_pickle=False)
        if isinstance(content, np.ndarray):
            return from_python(content, str(path))
        arrays, notes = {}, []
        for name in content.files:
            try:
                arrays[name] = content[name]
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                notes.append(f"skipped {name!r}: it is a pickle, and loading one can run code")
    if notes and not arrays:
        raise ValueError(f"{path}: {notes[0]}")
    tables = tables_from_mapping(arrays, str(path))
    return {k: dataclasses.replace(t, assumptions=tuple(notes)) for k, t in tables.items()}


def read_matlab(path: Path) -> dict[str, Sheet]:
    from scipy.io import loadmat, whosmat

    with unreadable_as(path, "MATLAB file"), path.open("rb") as file:
        with contextlib.suppress(TypeError):  # which an object raises, for want of a shape
            size = sum(8 * int(np.prod(shape, dtype=float)) for _, shape, _ in whosmat(file))
            limits.check_size(path, size, limits.FILE_BYTES)
        with warnings.catch_warnings(action="ignore"):  # SciPy names every object "None"
            content = loadmat(file, simplify_cells=True)
    plain = {k: v for k, v in content.items() if k[:2] != "__" and k != "None"}
    return _beside_objects(plain, path, "__function_workspace__" in content)


def _beside_objects(plain: dict[str, Any], path: Path, has_objects: bool) -> dict[str, Sheet]:
    if not has_objects:
        return tables_from_mapping(plain, str(path))
    try:
        tables = tables_from_mapping(plain, str(path))
    except ValueError:
        tables = {}
    if not any(len(table.columns) >= 3 and len(table) > 6 for table in tables.values()):
        raise ValueError(f"{path} holds {_MATLAB_OBJECTS}")
    notes = (f"skipped {_MATLAB_OBJECTS}",)
    return {key: dataclasses.replace(table, assumptions=notes) for key, table in tables.items()}


def read_hdf5(path: Path) -> dict[str, Sheet]:
    h5py = optional_module("h5py", "HDF5 files")
    content: dict[str, Any] = {}
    datasets = {}

    def visit(name: str, item: Any) -> None:
        content.update({f"{name}/{key}".lstrip("/"): value for key, value in item.attrs.items()})
        # External and virtual datasets would read other files than the one the user named.
        if isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual):
            datasets[name] = item

    with unreadable_as(path, "HDF5 file"), h5py.File(path, "r") as file:
        visit("", file)
        file.visititems(visit)
        limits.check_size(path, sum(item.nbytes for item in datasets.values()), limits.FILE_BYTES)
        has_objects = "#subsystem#" in file  # where MATLAB 7.3 keeps them, with #refs#
        hidden = ("#subsystem#", "#refs#") if has_objects else ()
        content.update({n: item[()] for n, item in datasets.items() if not n.startswith(hidden)})
    return _beside_objects(content, path, has_objects)


def read_parquet(path: Path) -> dict[str, Sheet]:
    parquet = optional_module("pyarrow.parquet", "Parquet files")
    with unreadable_as(path, "Parquet file"), parquet.ParquetFile(path) as file:
        shape = file.metadata
        limits.check_columns(path, shape.num_columns)
        limits.check_size(path, 8 * shape.num_rows * shape.num_columns, limits.FILE_BYTES)
        content = file.read()
    return from_python(content, str(path))


def read_json(path: Path) -> dict[str, Sheet]:
    """An object of arrays, an array of records, or one record a line."""
    text, _ = read_small_text(path, limits.DOCUMENT_BYTES)
    with unreadable_as(path, "JSON file"):
        try:
            content = json.loads(text)
        except json.JSONDecodeError as error:
            if not error.msg.startswith("Extra data"):
                raise
            content = [json.loads(line) for line in text.splitlines() if line.strip()]
        return from_python(content, str(path))


def _are_records(value: Any) -> bool:
    """Whether it holds a mapping for each sample, rather than for each of a few sensors."""
    is_list = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim == 1)
    if not (is_list and len(value) and all(isinstance(item, Mapping) for item in value)):
        return False
    return all(np.size(cell) == 1 for _, cell in _cells(value[0], ""))


def _by_column(content: Any, source: str) -> dict[str, np.ndarray]:
    columns: dict[str, list[Any]] = {}
    for index, record in enumerate(content):
        for name, value in _cells(record, ""):
            if name not in columns:
                limits.check_columns(source, len(columns) + 1)
                limits.check_size(source, 8 * len(content) * len(columns), limits.FILE_BYTES)
                columns[name] = [None] * len(content)
            columns[name][index] = value
    return {name: np.array(values, object) for name, values in columns.items()}


def _cells(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        of_vectors = len(value) > 0 and isinstance(value[0], list | Mapping)
        if len(value) <= (_PACKET_SAMPLES if of_vectors else _MATRIX_CELLS):
            keys = "xyz" if len(value) == 3 and not of_vectors else itertools.count()
            value = dict(zip(map(str, keys), value, strict=False))
    if not isinstance(value, Mapping):
        yield name, value
        return
    for key, item in value.items():
        yield from _cells(item, f"{name}.{key}" if name else key)


def read_workbook(path: Path, decimal: str | None) -> dict[str, Sheet]:
    """Sheets go through the text reader, since they have the same titles and unit rows."""
    openpyxl = optional_module("openpyxl", "Excel workbooks")

    def blocks(sheet: Any) -> Iterator[list[str]]:
        sheet.reset_dimensions()
        rows = sheet.iter_rows(values_only=True)
        width = 0
        while block := list(itertools.islice(rows, 2000)):
            width = max(width, *map(len, block))
            limits.check_columns(path, width)
            texts = ([" ".join(str(c).split()) if c is not None else "" for c in r] for r in block)
            yield ["\t".join(row + [""] * (width - len(row))) + "\n" for row in texts]

    tables, errors = {}, []
    with unreadable_as(path, "workbook"), path.open("rb") as file:
        workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in workbook.worksheets:
            try:
                tables[sheet.title] = parse_blocks(blocks(sheet), str(path), decimal, [])
            except ValueError as error:
                errors.append(error)
    if not tables:
        raise errors[0]
    return tables


def from_python(data: Any, source: str = "the data") -> dict[str, Sheet]:
    """Tables from a mapping of arrays, a data frame, or a plain or structured array."""
    if hasattr(data, "column_names"):  # Arrow
        data = {name: data[name].to_numpy() for name in data.column_names}
    elif hasattr(data, "columns") and not isinstance(data, Mapping):  # pandas, Polars
        data = _frame_columns(data)
    elif _are_records(data):
        data = _by_column(data, source)
    elif isinstance(data, np.ndarray | list | tuple):
        array = np.asarray(data)
        if array.dtype.names:
            data = {name: array[name] for name in array.dtype.names}
        elif array.ndim == 2:
            limits.check_columns(source, array.shape[1])
            data = {str(number): column for number, column in enumerate(array.T, 1)}
        else:
            raise ValueError(f"{source} has shape {array.shape}; a table is (rows, columns)")
    if not isinstance(data, Mapping):
        raise TypeError(f"cannot read a {type(data).__name__}; give a path, a dict or a data frame")
    return tables_from_mapping(data, source)


def _frame_columns(frame: Any) -> dict[str, Any]:
    index = getattr(frame, "index", None)
    if index is not None and (any(index.names) or index.dtype.kind in "fmM"):
        frame = frame.reset_index() if any(index.names) else frame.reset_index(names="time")
    labels = (" ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in frame.columns)
    series = [item for _, item in frame.items()] if index is not None else list(frame)
    return dict(zip(unique_headers(labels), series, strict=True))


def _flatten(data: Mapping[Any, Any], prefix: str, depth: int) -> Iterator[tuple[str, np.ndarray]]:
    if depth > limits.NESTING:
        raise ValueError(
            f"{prefix[:60]} is nested deeper than the limit of {limits.NESTING} levels"
        )
    for key, value in data.items():
        name = f"{prefix}{key}"
        if _are_records(value):
            value = _by_column(value, name)
        elif isinstance(value, list) and value and all(isinstance(v, Mapping) for v in value):
            value = dict(enumerate(value, 1))
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{name}/", depth + 1)
        elif value is not None:
            yield name, _as_array(value)


def _as_array(value: Any) -> np.ndarray:
    if getattr(getattr(value, "dtype", None), "tz", None):  # pandas would give objects
        return np.asarray(value, "datetime64[ns]")
    try:
        array = np.asarray(value)
    except ValueError:
        return np.array("")  # ragged
    if array.dtype.kind == "O" and array.ndim == 1:
        with contextlib.suppress(ValueError, TypeError):
            array = np.array([np.nan if is_missing(str(v)) else v for v in array.tolist()], float)
    if array.dtype.kind == "S":
        array = np.char.decode(array, errors="replace")
    return array.astype(object) if array.dtype.kind in "UT" else array


def _with_column_names(flat: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Take a lone matrix apart, if a list of headers is stored beside it."""
    lists = [
        name
        for name, array in flat.items()
        if array.ndim == 1 and array.dtype.kind == "O" and re.search(_HEADER_LIST, name, re.I)
    ]
    if len(lists) != 1:
        return flat
    headers = unique_headers(map(str, flat[lists[0]]))
    matrices = [name for name, array in flat.items() if array.shape[1:] == (len(headers),)]
    if len(matrices) != 1:
        return flat
    rest = {name: array for name, array in flat.items() if name not in (*lists, *matrices)}
    return rest | dict(zip(headers, flat[matrices[0]].T, strict=True))


def tables_from_mapping(data: Mapping[Any, Any], source: str) -> dict[str, Sheet]:
    """Arrays of one length share a table, except that a group with its own time has its own."""
    attributes: dict[str, Any] = {}
    arrays: dict[str, np.ndarray] = {}
    flat = _with_column_names(dict(_flatten(data, "", 0)))
    vectors = {len(array) for array in flat.values() if array.ndim == 1}
    for name, array in flat.items():
        if array.size == 1:
            attributes[name] = array.item()
        elif array.size and array.dtype.kind in "biufmMO":
            if array.ndim == 2 and len(array) <= 4 and len(array) not in vectors:
                array = array.T if array.shape[1] > 4 else array
            arrays[name] = array[:, 0] if array.shape[1:] == (1,) else array
    if not arrays:
        raise ValueError(f"{source} holds no arrays of samples")
    clocks = [name for name in arrays if names.is_time(*split_unit(name))]
    timed = {name.rpartition("/")[0] for name in clocks}
    groups: dict[tuple[str, int], dict[str, np.ndarray]] = {}
    for name, array in arrays.items():
        owner = max((group for group in timed if name.startswith(f"{group}/")), key=len, default="")
        groups.setdefault((owner, len(array)), {})[name] = array
    tables: dict[str, Sheet] = {}
    for (owner, _), group in groups.items():
        nearest = dict(sorted(attributes.items(), key=lambda item: not item[0].startswith(owner)))
        tables[" " * len(tables)] = table_from_arrays(group, nearest, source)
    return tables


def table_from_arrays(
    arrays: Mapping[str, np.ndarray],
    attributes: dict[str, Any],
    source: str = "the data",
    notes: tuple[str, ...] = (),
) -> Sheet:
    limits.check_columns(source, sum(array.size // len(array) for array in arrays.values()))
    columns, units = {}, {}
    for name, array in arrays.items():
        stem, unit = split_unit(name)
        keys = [f"{name}/units", f"{name}/unit", f"{name}/Units", f"{name}_unit"]
        if re.search(r"(^|/)values?(\.[xyz])?$", name):  # the unit is the whole stream's
            keys += [f"{group}/units" for group in map(str, PurePosixPath(name).parents)]
        for key in keys:
            unit = unit or str(attributes.get(key, ""))
        for index in np.ndindex(array.shape[1:]):
            parts = [str(i + 1) for i in index]
            if index and array.shape[-1] == 3:
                parts[-1] = "xyz"[index[-1]]
            header = "_".join([stem, *parts]) if index else name
            columns[header], units[header] = array[(slice(None), *index)], unit
    whole = {name: array for name, array in arrays.items() if array.ndim > 1}
    return Sheet(
        columns=columns,
        units=units,
        arrays=whole,
        attributes=attributes,
        source=source,
        assumptions=notes,
    )
