"""Each observation's log-density in every draw, with its own effects integrated out."""
