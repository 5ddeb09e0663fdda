"""A replay as a user asks for it: by flags, with plugins, and over seeds and values."""
