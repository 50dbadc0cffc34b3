"""Each design problem near one design, with the derivatives that the solvers need."""
