"""What JAX's own derivatives lack: rules that last, loops of unknown length, and NaN on failure."""
