"""Images of a line by class of offsets, their reflectors, and the CDP gathers read from them."""
