"""Which designs are allowed."""
