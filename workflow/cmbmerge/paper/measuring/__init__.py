"""One module for each figure, whose `measure` returns its numbers, fit for JSON."""
