"""Reading and validating tables, ids and formulas; example data sets."""
