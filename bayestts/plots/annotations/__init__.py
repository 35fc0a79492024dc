"""Text that goes on or under a panel."""
