"""How well a hazard fit agrees with its own data, and how well it predicts other people's."""
