"""The simulation study of the FrankenStat paper."""
