"""The rows of a table written as JSON: records, one record a line, columns by name, or lists."""

from typing import Any

from mlenkf_engine.admission.strict_json import parse_json
from mlenkf_engine.errors import JobError, refusal
from mlenkf_engine.tables.cells import Row, cell_of


def json_rows(text: str) -> tuple[list[Row], bool]:
    """The keys are row 0, so that records count from 1. True with `columns` and `data`, which leave no doubt."""
    lines = [line for line in text.splitlines() if line.strip()]
    if len(lines) > 1 and all(line.lstrip().startswith("{") and line.rstrip().endswith("}") for line in lines):
        text = f"[{','.join(lines)}]"
    try:
        table: Any = parse_json(text.encode(errors="replace"))
    except JobError as error:
        raise refusal("data", error.errors[0].message.replace("The body", "The table")) from None
    has_keys = not (isinstance(table, list) and all(isinstance(row, list) for row in table))
    if is_explicit := _has_columns_and_data(table):
        table = [list(map(str, table["columns"])), *table["data"]]
    if isinstance(table, dict):
        lists = {name: part for name, part in table.items() if isinstance(part, list)}
        if len(lists) == 1 and all(isinstance(record, dict) for record in next(iter(lists.values()))):
            [table] = lists.values()
        elif len(lists) == len(table) and len({len(column) for column in lists.values()}) == 1:
            table = [list(lists), *map(list, zip(*lists.values(), strict=True))]
    if isinstance(table, list) and table and all(isinstance(record, dict) for record in table):
        names = list(dict.fromkeys(name for record in table for name in record))
        if len(names) * len(table) > 10 * sum(map(len, table)) + 1000:
            raise refusal("data", "has records with different keys; give them all the same ones")
        table = [names, *([record.get(name) for name in names] for record in table)]
    if not (isinstance(table, list) and all(isinstance(row, list) for row in table)):
        raise refusal("data", 'is JSON but not a table; send records, as in [{"time": 1, "y": 0.4}]')
    numbered = enumerate(table, 0 if has_keys else 1)
    return [Row(line, list(map(cell_of, row))) for line, row in numbered if row], is_explicit


def _has_columns_and_data(table: Any) -> bool:
    if not (isinstance(table, dict) and table.keys() == {"columns", "data"}):
        return False
    names, rows = table["columns"], table["data"]
    if not (isinstance(names, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows)):
        return False
    if not (names and rows) or any(len(row) != len(names) for row in rows):
        raise refusal("data", "needs at least one row, and in each row a cell for each of its `columns`")
    return True
