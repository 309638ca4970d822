"""What area and block models share when each row has several outcomes or periods."""
