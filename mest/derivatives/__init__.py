"""Derivatives of array functions: traced, by finite differences, or smoothed."""
