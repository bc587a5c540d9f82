"""report.html: one file that holds the answer of a run, its figures and its tables, and works offline."""
