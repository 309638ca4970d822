"""The building-block model: its data, its marginal model and its checks."""
