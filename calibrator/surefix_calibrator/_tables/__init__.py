"""Reads survey and scan tables as people save them. It says how it understood a file, or refuses it with the remedy.

1. A file or a data frame becomes rows of text: `text_file`, `workbook`, `json_rows`, `frames`, `header`, `sheet`.
2. Its columns get roles: `names`, `column`, `roles`, `slots`, `layout`. What it lacks is asked for: `missing`.
3. Its cells are parsed a block at a time: `cells`, `times`, `clock`, `parser`, `reader`.
4. The rows become scans or readings: `grouping`, and then `table` for all at once or `stream` for parts.
5. A survey's places are settled and checked: `labelling`, `plausibility`, `place_checks`.

A bundle remembers the flags that its survey was read with. These "habits" apply to the site's later tables.
"""

from surefix_calibrator._tables.axis_names import are_axes_swapped
from surefix_calibrator._tables.cells import as_spreadsheet_text, from_spreadsheet_text, read_number
from surefix_calibrator._tables.frames import MemoryTable, as_memory_table
from surefix_calibrator._tables.limits import MAX_TABLE_BYTES
from surefix_calibrator._tables.names import ROLES, meaning_of, receiver_id, role_and_unit
from surefix_calibrator._tables.options import TableOptions
from surefix_calibrator._tables.places_file import read_places
from surefix_calibrator._tables.sheet import Source
from surefix_calibrator._tables.signals import SignalTally
from surefix_calibrator._tables.stream import ScanStream, stream_table
from surefix_calibrator._tables.summary import site_in_words
from surefix_calibrator._tables.survey_scans import SurveyScans, readings_of, require_frame
from surefix_calibrator._tables.table import Table, read_survey, read_table

__all__ = [
    "MAX_TABLE_BYTES",
    "ROLES",
    "MemoryTable",
    "ScanStream",
    "SignalTally",
    "Source",
    "SurveyScans",
    "Table",
    "TableOptions",
    "are_axes_swapped",
    "as_memory_table",
    "as_spreadsheet_text",
    "from_spreadsheet_text",
    "meaning_of",
    "read_number",
    "read_places",
    "read_survey",
    "read_table",
    "readings_of",
    "receiver_id",
    "require_frame",
    "role_and_unit",
    "site_in_words",
    "stream_table",
]
