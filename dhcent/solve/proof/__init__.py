"""What can be proved of an answer. docs/models.md has the theorems."""
