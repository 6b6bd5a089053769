"""Long recordings: blocks, their seams, and a talker who moves."""
