"""The report page, and the text that ends a run or a sweep on the screen."""
