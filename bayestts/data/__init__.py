"""From records to bins."""
