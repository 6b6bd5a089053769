"""What people see of a run: report.html, and the picture of `enhance --plot`."""

from rcscme.flows.report.page import REPORT_FILE, write_report

__all__ = ["REPORT_FILE", "write_report"]
