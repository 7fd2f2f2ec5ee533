"""Plots and HTML pages. Those of a search are drawn from nothing but the contents of its result.json."""

from enterprise_franken.report._binary_page import CW_FORMAT, write_binary_search
from enterprise_franken.report._check_folder import CHECK_FORMAT, write_check
from enterprise_franken.report._demo_plot import write_demo_plot
from enterprise_franken.report._folder import ReportFolder, write_detection
from enterprise_franken.report._noise_page import NoiseRow, write_noise_index, write_noise_page
from enterprise_franken.report._study_plots import write_study_figures
from enterprise_franken.report._summary import summary, unconverged_runs
from enterprise_franken.report._tables import noise_tables

__all__ = [
    "CHECK_FORMAT",
    "CW_FORMAT",
    "NoiseRow",
    "ReportFolder",
    "noise_tables",
    "summary",
    "unconverged_runs",
    "write_binary_search",
    "write_check",
    "write_demo_plot",
    "write_detection",
    "write_noise_index",
    "write_noise_page",
    "write_study_figures",
]
