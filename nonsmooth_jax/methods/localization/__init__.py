"""What the methods that work from cuts share: the bundle, its subproblem and its certificate."""
