"""Reads survey and scan tables as people save them. It says how it understood a file, or refuses it."""

from surefix._tables.cells import as_spreadsheet_text, from_spreadsheet_text, read_number, read_time
from surefix._tables.survey_scans import SurveyScans, readings_of, require_frame
from surefix._tables.table import Table, TableOptions, read_places, read_table
from surefix._tables.text import MAX_TABLE_BYTES

__all__ = [
    "MAX_TABLE_BYTES",
    "SurveyScans",
    "Table",
    "TableOptions",
    "as_spreadsheet_text",
    "from_spreadsheet_text",
    "read_number",
    "read_places",
    "read_table",
    "read_time",
    "readings_of",
    "require_frame",
]
