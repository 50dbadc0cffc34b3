"""Experimental design: criteria, certified mirror descent, and rounding to whole counts."""
