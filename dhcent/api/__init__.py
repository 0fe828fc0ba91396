"""The public names: options in, records out. ``dhcent`` exports them."""
