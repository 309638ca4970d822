"""Direct estimates: their sampling errors, and models of their variances."""
