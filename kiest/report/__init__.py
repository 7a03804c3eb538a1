"""What the commands write: the review page, the picture of a fit, tables, and their folder."""

from kiest.report.findings import describe_edges
from kiest.report.folder import ResultFolder
from kiest.report.page.writer import write_review_page
from kiest.report.picture import write_comparison_picture, write_fit_picture
from kiest.report.tables import parameter_tables, write_network, write_table

__all__ = [
    "ResultFolder",
    "describe_edges",
    "parameter_tables",
    "write_comparison_picture",
    "write_fit_picture",
    "write_network",
    "write_review_page",
    "write_table",
]
