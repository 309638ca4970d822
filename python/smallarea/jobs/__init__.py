"""Job files: from TOML and data files, through a model and a benchmark, to published tables."""
