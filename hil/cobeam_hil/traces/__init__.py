"""`Trace`, its transforms, and the formats that it is read from."""
