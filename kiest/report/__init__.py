"""What the commands write: the review page, the picture of a fit, and the folder for both."""

from kiest.report.folder import ResultFolder

__all__ = ["ResultFolder"]
