"""The kinds of subsystem, and the one subproblem that each must solve."""
