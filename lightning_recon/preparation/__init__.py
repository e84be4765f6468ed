"""From what a reader found in a file (an `Acquisition`) to the `Scan` that methods take."""
