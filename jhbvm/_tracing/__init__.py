"""What JAX lacks for a differentiable integrator. Nothing here knows any numerical analysis."""
