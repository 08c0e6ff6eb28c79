"""The inversion of Laplace transforms, f(t) = (1 / 2πi) ∫ exp(s t) F(s) ds.

The contour depends on what is known of F:

    parabola        F is analytic off the negative axis, as for a diffusion. It takes the fewest nodes.
    fourier_series  F is known only right of a line, and is cheap. The count of nodes is fixed.
    bromwich        The same line through the saddle point, with nodes added until a relative accuracy is met.
    tabulation      The same line, shared by many times, to an absolute accuracy.
    laguerre        F is the resolvent of a real matrix, which is then factorised once.
"""
