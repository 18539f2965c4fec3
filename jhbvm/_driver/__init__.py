"""The scan over periods, and what is held from one to the next."""
