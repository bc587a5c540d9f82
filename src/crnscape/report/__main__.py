"""`python -m crnscape.report RESULTS OUT [PROCESSES]`: the figures and the report of a finished run."""

import gc
import sys
from pathlib import Path

gc.disable()  # this process is short, and would spend a tenth of its time in looking for garbage among the imports

from crnscape.report.page import write_report  # noqa: E402
from crnscape.results import Results  # noqa: E402

write_report(Results.open(sys.argv[1]), Path(sys.argv[2]), *map(int, sys.argv[3:4]))
