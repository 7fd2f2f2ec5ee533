"""The optimal statistic, its null distribution and sensitivity curves."""
