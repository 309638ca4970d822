"""Unit-level models that respect a survey's design."""
