"""Published datasets that have a format of their own."""
