"""Models of respondents in cells, and their poststratification."""
