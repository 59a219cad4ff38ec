"""General and sparse phase retrieval, y = |Ax|^2. Arrays in, arrays out."""
