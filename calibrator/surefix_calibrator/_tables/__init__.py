"""Reads survey and scan tables as people save them. It says how it understood a file, or refuses it with the remedy.

A file becomes rows of text (`text_file`, `workbook`, `json_rows`, `sheet`). Its columns get roles (`names`, `column`,
`roles`, `slots`, `layout`, `missing`), and its cells are parsed a block at a time (`parser`, `reader`). The rows then
become scans or readings (`grouping`): all at once, with their places settled and checked (`table`, `labelling`,
`place_checks`), or in parts (`stream`).
"""

from surefix_calibrator._tables.cells import as_spreadsheet_text, from_spreadsheet_text, read_number
from surefix_calibrator._tables.limits import MAX_TABLE_BYTES
from surefix_calibrator._tables.names import ROLES, role_and_unit
from surefix_calibrator._tables.options import TableOptions
from surefix_calibrator._tables.place_checks import warn_of_mistyped_places
from surefix_calibrator._tables.places_file import read_places
from surefix_calibrator._tables.signals import SignalTally
from surefix_calibrator._tables.stream import ScanStream, stream_table
from surefix_calibrator._tables.summary import site_in_words
from surefix_calibrator._tables.survey_scans import SurveyScans, readings_of, require_frame
from surefix_calibrator._tables.table import Table, read_survey, read_table
from surefix_calibrator._tables.times import read_time

__all__ = [
    "MAX_TABLE_BYTES",
    "ROLES",
    "ScanStream",
    "SignalTally",
    "SurveyScans",
    "Table",
    "TableOptions",
    "as_spreadsheet_text",
    "from_spreadsheet_text",
    "read_number",
    "read_places",
    "read_survey",
    "read_table",
    "read_time",
    "readings_of",
    "require_frame",
    "role_and_unit",
    "site_in_words",
    "stream_table",
    "warn_of_mistyped_places",
]
