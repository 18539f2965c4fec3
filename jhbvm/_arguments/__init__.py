"""What the user passes, and its checks."""
