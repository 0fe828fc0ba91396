"""A pass over the blocks, and the vectors that it works on."""
