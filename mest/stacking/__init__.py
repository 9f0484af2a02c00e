"""Fitted models joined into one system of equations."""
