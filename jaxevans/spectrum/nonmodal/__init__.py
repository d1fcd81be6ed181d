"""What eigenvalues leave unsaid: the gain of the resolvent, pseudospectra and transient growth."""
