"""Plots and the HTML report."""

from enterprise_franken.report._detection_result import describe_pulsars, detection_result
from enterprise_franken.report._folder import ReportFolder, write_detection
from enterprise_franken.report._summary import summary, unconverged_runs

__all__ = [
    "ReportFolder",
    "describe_pulsars",
    "detection_result",
    "summary",
    "unconverged_runs",
    "write_detection",
]
