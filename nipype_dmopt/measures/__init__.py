"""Published numbers that follow from finished maps and summaries. Reports only show them."""
