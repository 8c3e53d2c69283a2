"""Methods that serve every problem whose users have prices and best responses."""
