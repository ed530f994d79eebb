"""From the records in one model to depth points and their residual moveout."""
