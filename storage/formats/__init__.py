"""One module for each text format, which both reads and writes it, and the parts that they share."""
