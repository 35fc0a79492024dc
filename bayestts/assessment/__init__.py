"""How well a fit agrees with its data, and with other people."""
