"""The focus panel, its foci, the losses and Cox's equations."""
