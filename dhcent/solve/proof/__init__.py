"""What can be proved of an answer. docs/proofs.md has the theorems."""
