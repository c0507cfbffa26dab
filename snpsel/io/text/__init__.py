"""From bytes to lines, cells and typed columns."""
