"""Plots and the HTML report."""

from enterprise_franken.report._detection_page import write_detection
from enterprise_franken.report._detection_result import detection_result

__all__ = ["detection_result", "write_detection"]
