"""From the text of a formula to a design matrix and a list of terms."""
