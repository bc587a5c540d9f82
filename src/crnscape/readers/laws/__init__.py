"""Rate laws of any form, from formulas to one-way jumps on a tape."""
