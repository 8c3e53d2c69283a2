"""Power allocation on multi-carrier interference channels."""
