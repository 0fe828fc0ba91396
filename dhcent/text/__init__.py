"""Text for people: users' own kept as text, and the names of options."""
