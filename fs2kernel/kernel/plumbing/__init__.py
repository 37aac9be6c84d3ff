"""What acts on the numbers that a classifier puts in the packet mark, for both back ends.

It is added before a load takes over, and deleted once no load needs it. A number keeps its
meaning meanwhile, so the old load and the new are both served.
"""
