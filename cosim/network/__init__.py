"""The electrical network, node by node, as plain arrays."""
