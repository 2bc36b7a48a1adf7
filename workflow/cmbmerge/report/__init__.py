"""report.html: one page that says whether the data agree, who is at fault, and what was gained."""

from cmbmerge.report.page import write_report

__all__ = ["write_report"]
