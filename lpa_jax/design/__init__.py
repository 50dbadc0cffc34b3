"""Experimental design: the criteria, solvers that certify their result, and rounding to whole counts."""
