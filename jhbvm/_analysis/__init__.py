"""What is built on the solver: batches, periodic orbits, and the choice of s."""
