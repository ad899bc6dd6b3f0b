"""From what users pass to validated arrays: ``read_sample`` is the way in."""
