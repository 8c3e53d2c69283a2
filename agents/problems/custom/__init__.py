"""Problems that researchers define by their own functions."""
