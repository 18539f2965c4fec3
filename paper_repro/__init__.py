"""Regenerates the tables and figures of Gurioli, Wang and Yan: `python -m paper_repro`."""
