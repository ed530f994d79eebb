"""A round's gathers as a function of a vector of unknowns, with the prior and the linear solver."""
