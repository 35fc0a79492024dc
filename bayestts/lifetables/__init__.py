"""The general population's death rates, people's paths through them, and age standards."""
