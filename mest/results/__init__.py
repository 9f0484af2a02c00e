"""Results: inference, tables, prediction, plots and saving."""
