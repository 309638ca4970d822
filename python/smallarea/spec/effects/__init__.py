"""Random effects: what users ask for, and what the sampler is given."""
