"""Monte-Carlo studies: the sweep, study descriptions, stored results and reports."""
