"""The area-level model."""
