"""The hazard model: its specification, its fit, and that fit's figures, comparison and export."""
