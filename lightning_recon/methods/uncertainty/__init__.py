"""How far each pixel may be from the truth: replicas of the scan, and a calibrated model of their errors."""
