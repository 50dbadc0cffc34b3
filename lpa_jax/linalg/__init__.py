"""Linear algebra: vectorisation, partial traces and spectral maps with safe derivatives."""
