"""The scan over segments: take the samples, march to the next stop, and jump."""
