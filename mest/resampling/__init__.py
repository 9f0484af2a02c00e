"""Fit every stage again under other weights: the jackknife, the bootstrap and replicate weights."""
