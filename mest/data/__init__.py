"""Rows, units, weights, missing values and formulas: the one way in for data."""
