"""`python -m crnscape.report RESULTS OUT`: the figures and the report of a finished run."""

import sys
from pathlib import Path

from crnscape.report.page import write_report
from crnscape.results import Results

write_report(Results.open(sys.argv[1]), Path(sys.argv[2]))
