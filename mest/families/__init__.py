"""The families and links of statsmodels, verified and with derivatives."""
