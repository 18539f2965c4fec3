"""Parameter estimation: `fit` checks, an `Objective` compiles, a search finds, `judge` reports."""
