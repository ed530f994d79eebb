"""Config, run folder, figures, report and command line."""
