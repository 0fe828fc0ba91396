"""One class for each kind of storage. They raise their library's errors, and hide none.

fsspec's ``exists``, ``isfile``, ``walk``, ``glob`` and ``rm`` take a failure for an absence or a
success, so nothing here relies on them.
"""
