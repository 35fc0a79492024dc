"""The hazard model, its fit, its export and its menus of figures."""
