"""What the user passes: its checks, and its translation into a problem and a solver."""
