"""Times that are known only to a step: how they are recognized, and what the bins keep of them."""
