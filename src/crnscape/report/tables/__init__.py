"""The tables of the summary, the report and notebooks, as cells of text."""
