"""Binds a model, as its author wrote it, to the contract that fitting works with."""
