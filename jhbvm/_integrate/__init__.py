"""The steps from one sample to the next, on either mesh, and their derivatives."""
