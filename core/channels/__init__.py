"""Check a recording and choose its usable channels."""
