"""What the commands write: the review page, the picture of a fit, tables, and their folder."""

from kiest.inspection.tables import describe_edges
from kiest.report.folder import ResultFolder
from kiest.report.page.writer import write_review_page
from kiest.report.picture import (
    write_comparison_picture,
    write_fit_picture,
    write_modulation_picture,
)
from kiest.report.study import decisions_by_recording, recording_names, study_table
from kiest.report.tables import parameter_tables, write_network, write_table

__all__ = [
    "ResultFolder",
    "decisions_by_recording",
    "describe_edges",
    "parameter_tables",
    "recording_names",
    "study_table",
    "write_comparison_picture",
    "write_fit_picture",
    "write_modulation_picture",
    "write_network",
    "write_review_page",
    "write_table",
]
