"""The names of the built-in criteria. Nothing here imports JAX, so study files can be read without it."""

CRITERIA = "B", "E", "A", "D", "G", "XY"
