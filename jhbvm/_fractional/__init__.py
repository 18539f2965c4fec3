"""Caputo's equation, by the fractional form of HBVM. `solve` imports nothing from here."""
