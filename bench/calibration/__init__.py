"""Simulation-based calibration: draw from the prior, simulate, fit, and rank the truth."""
