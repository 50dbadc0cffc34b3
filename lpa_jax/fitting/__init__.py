"""`fit`, the recommended estimator, and its parts."""
