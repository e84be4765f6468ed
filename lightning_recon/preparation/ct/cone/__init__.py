"""What a cone beam adds to the steps of CT: its distances, its alignment, and rows that belong together."""
