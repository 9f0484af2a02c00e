"""Covariance estimators, each a short function of the sandwich components."""
