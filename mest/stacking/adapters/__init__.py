"""One small model for each kind of statsmodels fit, whose psi is that fit's score."""
