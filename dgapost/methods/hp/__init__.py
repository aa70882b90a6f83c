"""Schemes in which each cell has its own degree.

The solution is a function of the *top* degree whose higher modes are 0. So nothing but the solve
knows of the degrees, and every bound, which holds for any discrete function, carries over.
"""
