"""One eigenvalue as a function of the parameters: tracking, neutral curves, critical points and optima."""
