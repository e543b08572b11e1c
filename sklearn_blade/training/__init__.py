"""Target sequences, least squares, unrolled descent and losses."""
