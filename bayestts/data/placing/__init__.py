"""Where each record lies on the grid, their totals, and the report of those dropped or cut."""
