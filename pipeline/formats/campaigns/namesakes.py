"""Sets aside a column that has one of our names and another meaning, such as a `goal` of "awareness".

The first release ignored these columns, so its users' files may have them. They are known by having no
cell that we can read. If even one can be read, the column is ours and the other cells are faults.
"""

from collections.abc import Container

from pipeline.formats.campaigns.sheet import Limit, Row, Sheet


def without_namesakes(sheet: Sheet, known_ids: Container[str]) -> Sheet:
    for column in sorted(sheet.doubtful):
        filled = [row for row in sheet.rows if column in row.faulty or row.values.get(column) is not None]
        if filled and not any(_shows_that_it_is_ours(column, row, known_ids) for row in filled):
            sheet = _without(sheet, column, first=filled[0])
    return sheet


def _shows_that_it_is_ours(column: str, row: Row, known_ids: Container[str]) -> bool:
    # The first release refused a budget of `none`, and a goal or a parent may be such a row's only limit.
    if column in ("goal", "parent") and row.values.get("budget") is Limit.NONE:
        return True
    return column in row.values and (column != "parent" or row.values[column] in known_ids)


def _without(sheet: Sheet, column: str, first: Row) -> Sheet:
    faults = (fault for fault in sheet.faults if fault.column == column and fault.place == first.place)
    cause = next((fault.cause for fault in faults), "it is not the id of a row or a stored campaign.")
    warning = f"column {column} is ignored, because none of its cells can be read. At {first.place}, {cause}"
    rows = [
        Row(place, {name: value for name, value in values.items() if name != column}, faulty - {column})
        for place, values, faulty in sheet.rows
    ]
    kept = [fault for fault in sheet.faults if fault.column != column]
    return sheet._replace(rows=rows, faults=kept, warnings=[*sheet.warnings, warning])
