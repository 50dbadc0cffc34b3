"""`lpa check`: whether a device computes what float64 on the host does, and how fast."""
