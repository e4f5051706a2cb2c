"""Figures and the HTML report. The public names are on `menjax`."""
