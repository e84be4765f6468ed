"""File formats that hold bare arrays and say nothing of what they mean."""
