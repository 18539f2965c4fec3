"""Parameter estimation.

`fit` checks its arguments and makes a `Study` of the data. A `Model` solves batches of experiments.
An `Objective` makes a `Misfit` of their predictions, and a `Population` does so with random
effects. A search finds the least, and `judge` reports on it.
"""
