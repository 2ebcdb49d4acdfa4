"""The quadratic model for many parameters, which takes in each iteration once.

Its arrays cover the coordinates that are not fixed. They are in units of the `scales`, the probes'
root mean square move along each coordinate, so that a step of one radius has a length of root d.
"""
