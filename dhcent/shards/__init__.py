"""Tables and vectors over the nodes, in as many shards as the memory budget needs."""
