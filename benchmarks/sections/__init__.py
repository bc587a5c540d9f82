"""One module for each measured block of docs/accuracy-and-speed.md. Its `measure(quick)` returns the Markdown."""
