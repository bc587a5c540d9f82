"""The figures of the paper by Gagrani and Smith, computed afresh. Studies write tables, and `drawing` reads them."""
