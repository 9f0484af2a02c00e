"""Average predictions and marginal effects, as further equations under a fitted model's."""
