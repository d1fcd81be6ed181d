"""Problems on a channel, projected on transverse modes, and fronts that are not planar."""
