"""Reading what people write: text files, TOML tables, and quantities with units."""
