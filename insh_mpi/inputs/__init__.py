"""What users wrote, turned into checked values."""
