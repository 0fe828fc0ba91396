"""What dhcent keeps on disk: the store's layout, scratch space and atomic publishing."""
