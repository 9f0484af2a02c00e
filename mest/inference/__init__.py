"""What follows from an estimate under a covariance: errors, tests, predictions and margins."""
