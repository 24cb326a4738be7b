"""From the source as read to one sorted table under fixed names, refusing what cannot be derived from."""
