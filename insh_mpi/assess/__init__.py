"""What is said about a finished design: its estimate, audit, errors and notes."""
