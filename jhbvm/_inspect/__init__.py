"""A user's function as a jaxpr, and what can be read from that."""
