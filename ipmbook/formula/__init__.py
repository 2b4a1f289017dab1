"""From the text of an R formula to a tree, and from the tree to columns."""
