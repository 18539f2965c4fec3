"""The scan over periods: take a sample, march to the next, and jump."""
