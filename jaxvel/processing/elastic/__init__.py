"""Multi-component records: P and S waves, and their surface multiples."""
