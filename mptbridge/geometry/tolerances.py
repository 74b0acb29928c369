"""Distances that count as small, in coordinates where the domain's bounding box is [-1, 1]^n."""

# Every LP is solved inside this box, which holds the domain with room to spare.
BOX = 2.0

# What rounding alone can move a well-conditioned row or vertex by.
ROUNDING = 1e-12

# A polytope whose inscribed radius is below this has no interior.
FLAT = 1e-9

# Stored regions meet only approximately. Each one counts as reaching this far beyond its rows.
GAP = 1e-7

# Searches stay this far inside whatever the checker allows.
CLEARANCE = 1e-6
