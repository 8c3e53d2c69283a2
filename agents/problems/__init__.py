"""What is to be solved, and what each user knows of it."""
