"""Ready-made stacks for the effects of a treatment with two or more arms."""
