"""Inverse links, written from the papers and sharing nothing with the package."""

import numpy as np

INVERSE_LINKS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": lambda eta: 1 / (1 + np.exp(-eta)),
    # Missed persons per counted person; there is no value, and so no likelihood, from zero on.
    "undercount": lambda eta: np.exp(eta) / np.where(eta < 0, 1 - np.exp(eta), np.nan),
}
