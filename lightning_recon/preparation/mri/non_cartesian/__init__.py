"""From radial, spiral and other non-Cartesian samples to scans."""
