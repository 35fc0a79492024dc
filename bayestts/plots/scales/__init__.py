"""The scales of axes and colours: the values that set them, and their ticks."""
