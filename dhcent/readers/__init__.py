"""Every input form as the same batches of (edge, node, weight). See ``contract``."""
