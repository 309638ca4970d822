"""Outcomes that are one of several categories, as cell and unit models both take them."""
