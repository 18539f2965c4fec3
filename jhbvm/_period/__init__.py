"""The steps of one period, on either mesh."""
