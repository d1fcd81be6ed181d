"""On the host: scales, cut-offs and meshes, and D on them with its error."""
