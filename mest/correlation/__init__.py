"""The working correlations of a GEE."""
