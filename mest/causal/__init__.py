"""Ready-made stacks for the effect of a binary treatment."""
