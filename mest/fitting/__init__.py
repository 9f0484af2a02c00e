"""From a model to an estimate: evaluate, solve, differentiate and verify."""
