"""Laws of a duration, and the one likelihood that they all plug into.

Written by hand because scipy's distributions have no derivatives in their parameters and lose their tails.
"""
