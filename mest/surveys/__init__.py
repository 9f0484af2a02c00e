"""Survey designs: reading and checking them, calibration, and matching rows to them."""
