"""Poverty maps: a unit model of transformed incomes, and the census that it simulates."""
