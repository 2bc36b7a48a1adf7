"""One module for each figure, whose `draw` and `caption` need only its numbers."""
