"""The base model, and one estimator a file."""
