"""The differentiable chain from a model and the records to the loss.

Whatever is discrete, such as which traces make up which gather, is chosen once, on the host.
Whatever is continuous (boundaries, rays, sums and the loss) is a pure function of arrays.
"""
