"""Models, their effects and priors, and the hand-over to the sampler."""
