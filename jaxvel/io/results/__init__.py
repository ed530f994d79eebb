"""Models, sections and operator tables in files."""
