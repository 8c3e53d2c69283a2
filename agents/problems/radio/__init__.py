"""What all kinds of radio problem have in common."""
