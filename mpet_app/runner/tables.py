"""The rows of a case's CSV tables, which step files keep so that a restart needs no other file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpet_app.case import Case, Value
from mpet_app.case.schema_types import walk
from mpet_app.case.value import Table

Tables = Mapping[str, NDArray[np.float64]]
"""Rows of time and value, in the file's units, under the name of the file and the column."""


def table_rows(case: Case) -> Tables:
    sources = (item.source for _, item in walk(case) if isinstance(item, Value))
    return {
        _name(table.path, table.column): np.column_stack([table.times, table.values])
        for table in sources
        if isinstance(table, Table) and table.path is not None
    }


def with_rows(document: Any, tables: Tables) -> Any:
    """A case's document in which each of `tables` is written out, in place of its file's name."""
    if isinstance(document, list):
        return [with_rows(entry, tables) for entry in document]
    if not isinstance(document, dict):
        return document
    if isinstance(document.get("table"), str):
        rows = tables.get(_name(document["table"], document.get("column")))
        if rows is not None:
            return document | {"table": rows.tolist(), "column": None}
    return {key: with_rows(entry, tables) for key, entry in document.items()}


def file_of(name: str) -> str:
    return name.rpartition(", column ")[0]


def _name(path: object, column: object) -> str:
    return f"{path}, column {column}"
