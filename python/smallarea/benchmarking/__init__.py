"""Adjustments that make estimates meet official totals."""
