"""Models whose purpose is the weights that they give, and the balance that those reach."""
