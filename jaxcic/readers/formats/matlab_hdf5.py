"""MATLAB 7.3, which is HDF5 with the axes reversed, and with references for cells and struct arrays."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from jaxcic.readers.choosing import choose_array
from jaxcic.readers.formats.hdf5 import attributes, check_storage, dataset_planes, is_numeric, open_file
from jaxcic.readers.formats.matlab import settings_of
from jaxcic.readers.source import Header, ReadOptions
from jaxcic.readers.stack import Stack

_LONGEST_TEXT = 200  # A longer text is no setting.


def read(path: Path, options: ReadOptions) -> Stack:
    with open_file(path) as file:
        variables = (name for name in file if not name.startswith("#"))
        leaves = dict(leaf for name in variables for leaf in _leaves(name, file.get(name), set()))
        texts = {name for name, leaf in leaves.items() if attributes(leaf).get("MATLAB_class") == "char"}
        # MATLAB has no one-dimensional arrays, and its image stacks are often rows × columns × 1 × frames.
        shapes = {
            name: tuple(n for n in leaves[name].shape if n != 1) for name in leaves if name not in texts
        }
        name, notes = choose_array({name: shape[::-1] for name, shape in shapes.items()}, options.array)
        dataset = leaves[name]
        notes += check_storage(dataset, options)
        header: Header = {}
        for key, leaf in leaves.items():
            if leaf.dtype.kind in "uif" and not (leaf.external or leaf.is_virtual):
                if key in texts and leaf.size <= _LONGEST_TEXT:
                    header[key] = leaf[()].astype("<u2").tobytes().decode("utf-16-le", "replace")
                elif leaf.size == 1:
                    header[key] = leaf[()].item()
        planes, header = partial(dataset_planes, path, dataset.name, shapes[name]), settings_of(header, name)
        return Stack("MATLAB 7.3", shapes[name], dataset.dtype, planes, "usually last", True, header, notes)


def _leaves(name: str, item: Any, ancestors: set[Any]) -> Iterator[tuple[str, Any]]:
    """Yield every numeric dataset, with names that count from 1: `data.runs.2.image`."""
    if item is None or item in ancestors or "MATLAB_empty" in item.attrs:
        return
    ancestors = ancestors | {item}
    if hasattr(item, "keys"):
        for field, inner in item.items():
            # A struct array keeps each field as references, which have no class; a cell has one.
            if _is_references(inner) and "MATLAB_class" not in inner.attrs:
                for number, element in _elements(inner):
                    yield from _leaves(f"{name}{number}.{field}", element, ancestors)
            else:
                yield from _leaves(f"{name}.{field}", inner, ancestors)
    elif _is_references(item):
        for number, element in _elements(item):
            yield from _leaves(f"{name}{number}", element, ancestors)
    elif is_numeric(item):
        yield name, item


def _is_references(item: Any) -> bool:
    return hasattr(item, "dtype") and "ref" in (item.dtype.metadata or {})


def _elements(references: Any) -> Iterator[tuple[str, Any]]:
    for number, reference in enumerate(references[()].ravel(), 1):
        if reference:
            yield f".{number}" if references.size > 1 else "", references.file[reference]
