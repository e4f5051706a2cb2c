"""Analyses that hold for any model. Their public names are on `menjax`."""
