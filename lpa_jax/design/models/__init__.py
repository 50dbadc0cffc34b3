"""Local models of each design problem: its value and derivatives near one design."""
