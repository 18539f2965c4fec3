"""One step. Start with `equation.step_equation`."""
