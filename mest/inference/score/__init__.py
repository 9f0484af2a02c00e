"""Generalised score tests (Boos 1992), and the intervals that invert them."""
