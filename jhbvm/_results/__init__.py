"""From a finished scan to a `Solution`."""
