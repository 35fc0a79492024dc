"""Where each record lies on the grid, and the report of those that were dropped or cut."""
